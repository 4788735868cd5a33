"""`jspca study`."""

import argparse
import sys
from pathlib import Path

import jax

from jspca._arrays.memory import budget
from jspca._arrays.threads import cpu_count
from jspca._simulation import processes
from jspca._studies import run as studies
from jspca._studies.catalogue import STUDIES

_SHOWN_ROWS = 30


def _grid(items: list[str]) -> dict[str, list[str]]:
    grid = {}
    for item in items:
        axis, _, values = item.partition("=")
        if not values or axis in grid:
            raise ValueError(f"--grid takes each axis once, as in n=500,1000; not {item!r}")
        grid[axis] = [value.strip() for value in values.split(",")]
    return grid


def _require_memory(arguments: argparse.Namespace, grid: dict[str, list[str]]) -> None:
    study = STUDIES[arguments.name]

    def largest(axis: str) -> float:
        values = [study.parse(axis, value) for value in grid.get(axis, [])]
        return max(float(str(value)) for value in values or study.grid.get(axis, [3]))

    n, p = largest("n"), largest("p")
    needed = 8 * 12 * cpu_count() * (n * (p + 6) + p * p)
    budget(arguments.max_memory).require(needed, f"a study with n = {n:.0f} and p = {p:.0f}")


def run(arguments: argparse.Namespace) -> int:
    """Run or redraw a study and report."""
    out = Path(arguments.out or f"jspca-{arguments.name}")
    if arguments.redraw:
        result = studies.load(out)
        if result.name != arguments.name:
            raise ValueError(f"{out} holds the study {result.name}, not {arguments.name}")
        result.save(out)
    else:
        grid = _grid(arguments.grid)
        _require_memory(arguments, grid)
        processes.join(arguments.coordinator, arguments.num_processes, arguments.process_id)
        if jax.process_index() == 0:
            print(f"jspca: {STUDIES[arguments.name].title}, into {out}", file=sys.stderr)
        names = ("replicates", "seed", "method", "lambda_as", "dtype", "progress")
        options = {name: getattr(arguments, name) for name in names}
        result = studies.run(arguments.name, out, grid=grid, **options)
    summary = result.summary
    failures = int(summary["failures"].sum())
    if jax.process_index() == 0:
        if len(summary) <= _SHOWN_ROWS:
            print(summary.to_string(index=False, float_format="{:.6g}".format, na_rep=""))
        figures = ", ".join(sorted(path.name for path in out.glob("*.png")))
        print(f"{len(summary)} summary rows, {failures} failed fits.")
        print(f"Wrote {out / 'summary.csv'}, and beside it {figures} (also as PDF).")
    return int(failures > 0)
