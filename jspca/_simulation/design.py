"""What a simulation is: a grid of cells, grouped by the draws that they share."""

import dataclasses
import inspect
import itertools
import math
from collections.abc import Callable, Collection, Iterable, Mapping
from typing import Any

import numpy as np

from jspca._arrays.inputs import as_count

Value = None | bool | int | float | str
Cell = dict[str, Any]  # an axis name to a Value
Grid = dict[str, list[Value]]
Results = dict[str, np.ndarray]  # each (cells in the group, replicates, ...)

DTYPES = ("float64", "float32")


@dataclasses.dataclass(frozen=True)
class Layout:
    """A grid, and the axes that the sampler reads. This much is enough to read stored results."""

    grid: Grid
    sampler_axes: list[str]

    def groups(self) -> list[list[Cell]]:
        """Return the cells, in groups that differ only in what the sampler never sees."""
        inner = [name for name in self.grid if name not in self.sampler_axes]
        return [
            [{name: {**shared, **own}[name] for name in self.grid} for own in self._product(inner)]
            for shared in self._product(self.sampler_axes)
        ]

    def _product(self, names: list[str]) -> list[Cell]:
        combinations = itertools.product(*(self.grid[name] for name in names))
        return [dict(zip(names, values, strict=True)) for values in combinations]


@dataclasses.dataclass(frozen=True)
class Design:
    """Everything that determines a simulation's results, apart from the number of replicates.

    `codes` turns an axis's labels into numbers, so that they share one compiled program.
    `about` names the simulation in its folder's manifest.
    """

    sampler: Callable[..., Any]
    statistic: Callable[..., Any]
    grid: Grid
    seed: int
    dtype: str
    about: Mapping[str, Any]
    static: Collection[str] = ()
    codes: Mapping[str, Mapping[Value, float]] = dataclasses.field(default_factory=dict)

    def __post_init__(self) -> None:
        if as_count(self.seed, "seed", 0) >= 2**32:
            raise ValueError(f"seed must be below 2**32, not {self.seed}")
        if self.dtype not in DTYPES:
            raise ValueError(f"dtype must be one of {', '.join(DTYPES)}, not {self.dtype!r}")
        used = self.axes_of(self.sampler) + self.axes_of(self.statistic)
        for name in [*self.grid, *self.static]:
            if name not in used:
                raise ValueError(f"neither the sampler nor the statistic takes the axis {name!r}")

    def axes_of(self, function: Callable[..., Any]) -> list[str]:
        """Return the axes that a function takes by name, after its first argument."""
        parameters = list(inspect.signature(function).parameters.values())[1:]
        for parameter in parameters:
            named = parameter.kind not in (parameter.VAR_KEYWORD, parameter.VAR_POSITIONAL)
            if named and parameter.default is parameter.empty and parameter.name not in self.grid:
                raise ValueError(f"{name_of(function)} needs {parameter.name!r} from the grid")
        if any(parameter.kind == parameter.VAR_KEYWORD for parameter in parameters):
            return list(self.grid)
        return [name for name in self.grid if name in {parameter.name for parameter in parameters}]

    def arguments(self, function: Callable[..., Any], cell: Cell) -> Cell:
        """Return the keyword arguments that a function receives in a cell."""
        return {
            name: self.codes[name][cell[name]] if name in self.codes else cell[name]
            for name in self.axes_of(function)
        }

    @property
    def layout(self) -> Layout:
        """The grid's grouping."""
        return Layout(self.grid, self.axes_of(self.sampler))

    @property
    def settings(self) -> dict[str, Any]:
        """What must not change between runs on one folder."""
        fixed = {"seed": int(self.seed), "dtype": self.dtype, **dataclasses.asdict(self.layout)}
        return {**self.about, **fixed}


def name_of(function: Callable[..., Any]) -> str:
    """Return a function's name, looking through `functools.partial`."""
    return getattr(getattr(function, "func", function), "__name__", type(function).__name__)


def as_grid(grid: Mapping[str, Any]) -> Grid:
    """Check a mapping from axis names to one value or several."""
    if not isinstance(grid, Mapping):
        raise TypeError("grid must map each axis's name to its values, as in {'n': [100, 200]}")
    checked = {}
    for name, given in grid.items():
        if not isinstance(name, str) or name == "replicate":
            raise ValueError(f"an axis cannot be named {name!r}")
        several = isinstance(given, Iterable) and not isinstance(given, str)
        several = several and getattr(given, "ndim", 1) > 0
        values = [_as_value(name, value) for value in (given if several else [given])]
        if not values or len(set(values)) < len(values):
            raise ValueError(f"the axis {name!r} must list one or more values, each once")
        checked[name] = values
    return checked


def _as_value(name: str, value: Any) -> Value:
    value = value.item() if getattr(value, "ndim", None) == 0 else value
    if not isinstance(value, Value) or (isinstance(value, float) and not math.isfinite(value)):
        raise ValueError(f"the axis {name!r} holds {value!r}; use finite numbers, text or None")
    return value
