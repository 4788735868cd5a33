"""Count the kernels of a solver step, and the bytes that they move, in a compiled program's text.

A kernel is taken to read each operand and write each result once. Caches would save some of that.
"""

import math
import re
from typing import NamedTuple

_KERNELS = {"fusion", "custom-call", "copy", "sort", "scatter"}
_INSTRUCTION = re.compile(r"\s+(?:ROOT )?%(\S+) = (.*?) ([a-z-]+)\((.*?)\)(,.*|$)")
_ARRAY = re.compile(r"(?:pred|[a-z]+(\d+))\[([\d,]*)\]")
_SOLVER = re.compile(r'op_name="[^"]*jit\((solve_checked|solve_with_pair|_fit)\)')


class Instruction(NamedTuple):
    """One line of a computation."""

    size: int
    kind: str
    operands: list[str]
    attributes: str


class Cost(NamedTuple):
    """The work of one step."""

    kernels: int
    moved: int


Computations = dict[str, dict[str, Instruction]]


def _size(shapes: str) -> int:
    return sum(
        int(bits or 8) // 8 * math.prod(map(int, re.findall(r"\d+", sides)))
        for bits, sides in _ARRAY.findall(shapes)
    )


def _parse(text: str) -> Computations:
    computations: Computations = {}
    for line in text.splitlines():
        if header := re.match(r"(?:ENTRY )?%(\S+) \(.*\{$", line):
            current = computations[header[1]] = {}
        elif match := _INSTRUCTION.match(line):
            name, shapes, kind, operands, attributes = match.groups()
            names = re.findall(r"%([\w.-]+)", operands)
            current[name] = Instruction(_size(shapes), kind, names, attributes)
    return computations


def _called(instruction: Instruction) -> list[str]:
    pattern = r"(?:body|to_apply|_computation|branch_computations)=(\{.*?\}|\S+)"
    return re.findall(r"%([\w.-]+)", " ".join(re.findall(pattern, instruction.attributes)))


def _cost(computations: Computations, name: str, exact: bool) -> Cost:
    """Add up a computation, taking the cheapest side of each branch or else the dearest."""
    own, kernels, moved = computations[name], 0, 0
    for instruction in own.values():
        if instruction.kind in _KERNELS:
            # A kernel that slices reads no more of an operand than it writes.
            most = instruction.size if "dynamic_slice" in instruction.attributes else math.inf
            kernels += 1
            moved += instruction.size + sum(min(own[k].size, most) for k in instruction.operands)
        elif instruction.kind in ("conditional", "while", "call"):
            sides = [_cost(computations, side, exact) for side in _called(instruction)]
            side = (max if exact else min)(sides, key=lambda cost: cost.moved)
            trips = re.search(r'known_trip_count":\{"n":"(\d+)', instruction.attributes)
            times = int(trips[1]) if trips else 1
            kernels, moved = kernels + times * side.kernels, moved + times * side.moved
    return Cost(kernels, int(moved))


def kernel_count(text: str) -> int:
    """Return how many fused kernels a program holds."""
    return text.count(" fusion(")


def solver_step(text: str) -> tuple[Cost, Cost] | None:
    """Return the cost of a quick step and of an exact one, in the solver's longest loop."""
    computations = _parse(text)
    bodies = [
        _called(instruction)[0]
        for own in computations.values()
        for instruction in own.values()
        if instruction.kind == "while" and _SOLVER.search(instruction.attributes)
    ]
    if not bodies:
        return None
    body = max(bodies, key=lambda name: len(computations[name]))
    return _cost(computations, body, False), _cost(computations, body, True)
