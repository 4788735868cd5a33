"""A user's own simulation study."""

import os
from collections.abc import Callable, Collection, Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd

from jspca._arrays.inputs import as_count
from jspca._core.solve import solve
from jspca._simulation import runner
from jspca._simulation.design import Cell, Design, Layout, as_grid, name_of
from jspca._simulation.programs import Programs
from jspca._simulation.store import Store, read_manifest


def _fit(x: Any) -> Any:
    return solve(x)


def simulate(
    sampler: Callable[..., Any],
    grid: Mapping[str, Any],
    statistic: Callable[..., Any] | None = None,
    *,
    replicates: int = 1000,
    seed: int = 0,
    out: str | os.PathLike[str] | None = None,
    dtype: str = "float64",
    static: Collection[str] = (),
    progress: bool | None = None,
) -> pd.DataFrame:
    """Draw replicates at every point of a grid, and apply a statistic to each.

    Parameters
    ----------
    sampler : callable
        `sampler(key, **axes)` draws one data set, in JAX. It gets the axes that it names.
    grid : mapping
        Each axis's values: numbers, text or None. Every combination is a cell.
    statistic : callable, optional
        `statistic(data, **axes)` returns a dict or named tuple of arrays, in JAX; by default,
        the `Solution`. Include "converged" to have failures counted. Axes that only the
        statistic names share one draw.
    replicates, seed : int
        A replicate's data depends only on the seed, its index and the sampler's arguments.
    out : path, optional
        A folder for finished work. The same call resumes it, and more replicates extend it.
    dtype : {"float64", "float32"}
        JAX's default float type during the run.
    static : names
        Axes to pass as Python values. Shapes are detected; other numbers arrive as traced floats.
    progress : bool, optional
        Show a progress bar. By default, long runs do in a terminal or a notebook.

    Returns
    -------
    DataFrame
        A row for each cell and replicate: the axes, `replicate`, and the statistic's outputs,
        with a vector `v` spread over `v_1`, `v_2`, …. Pass it to `summarise`.

    Examples
    --------
    >>> grid = {"n": 200, "p": 3, "lam": [1.2, 5]}
    >>> results = jspca.simulate(jspca.samplers.elliptical, grid, replicates=20)
    >>> jspca.summarise(results).identified.tolist()
    [0.0, 1.0]
    """
    statistic = _fit if statistic is None else statistic
    about = {"sampler": name_of(sampler), "statistic": name_of(statistic)}
    design = Design(sampler, statistic, as_grid(grid), seed, np.dtype(dtype).name, about, static)
    store = runner.run(design, replicates, None if out is None else Path(out), progress)
    return _table(design.layout, store, replicates)


def load_results(out: str | os.PathLike[str]) -> pd.DataFrame:
    """Return the finished replicates in a folder, as `simulate` does, with no need for its code."""
    manifest = read_manifest(Path(out))
    store = Store(Path(out))
    store.refresh()
    return _table(manifest.layout, store, manifest.replicates)


def _table(layout: Layout, store: Store, replicates: int) -> pd.DataFrame:
    frames = {}
    for group, cells in enumerate(layout.groups()):
        indices, results = store.gather(group, replicates)
        for position, cell in enumerate(cells if results else []):
            columns: dict[str, Any] = {**cell, "replicate": indices}
            for name, array in results.items():
                for index in np.ndindex(array.shape[2:]):
                    label = "_".join([name, *(str(i + 1) for i in index)])
                    if label in columns:
                        raise ValueError(f"two columns are named {label!r}; rename the output")
                    columns[label] = array[position][(..., *index)]
            frames[grid_order(layout, cell)] = pd.DataFrame(columns)
    if not frames:
        return pd.DataFrame(columns=[*layout.grid, "replicate"])
    return pd.concat([frames[key] for key in sorted(frames)], ignore_index=True)


def grid_order(layout: Layout, cell: Cell) -> tuple[int, ...]:
    """Return a key that sorts cells as the grid lists them."""
    return tuple(values.index(cell[name]) for name, values in layout.grid.items())


def summarise(results: pd.DataFrame) -> pd.DataFrame:
    """Return a row a cell, with every output's mean and its Monte-Carlo standard error (`_se`).

    `failures` counts the replicates with a NaN, or a false entry in `converged`. They stay in the
    means wherever they have a value.
    """
    if "replicate" not in results.columns:
        raise ValueError("results must come from simulate: it has no 'replicate' column")
    split = results.columns.get_loc("replicate")
    axes = [results[name] for name in results.columns[:split]]
    keys = axes or np.zeros(len(results))
    values = results.iloc[:, split + 1 :].astype(float)
    grouped = values.groupby(keys, sort=False, dropna=False)
    # A column that is empty throughout a cell belongs to another cell's longer vector.
    failed = (values.isna() & (grouped.transform("count") > 0)).any(axis=1)
    flags = values.filter(regex=r"^converged(_\d+)*$")
    failed |= values.isna().all(axis=1) | (flags == 0).any(axis=1)
    means, errors = grouped.mean(), grouped.sem()
    columns = {
        "replicates": grouped.size(),
        "failures": failed.groupby(keys, sort=False, dropna=False).sum(),
    }
    for name in values.columns.drop(["converged", "status"], errors="ignore"):
        columns |= {name: means[name], f"{name}_se": errors[name]}
    return pd.DataFrame(columns).reset_index(drop=not axes)


def draw_one(design: Design, cell: Cell, replicate: int) -> Any:
    """Return one replicate's draw as NumPy arrays."""
    indices = np.full((1, 1), as_count(replicate, "replicate", 0), np.uint32)
    with jax.enable_x64(design.dtype == "float64"):
        return jax.tree.map(lambda a: np.array(a)[0, 0], Programs(design).draw(cell, indices))


def replay(
    sampler: Callable[..., Any],
    cell: Mapping[str, Any],
    replicate: int,
    *,
    seed: int = 0,
    dtype: str = "float64",
    static: Collection[str] = (),
) -> Any:
    """Return, in NumPy, the data that `simulate` drew for one replicate of one cell.

    Examples
    --------
    >>> jspca.replay(jspca.samplers.elliptical, {"n": 200, "p": 3, "lam": 5}, 17).shape
    (200, 3)
    """
    grid = as_grid(cell)
    if any(len(values) > 1 for values in grid.values()):
        raise ValueError("cell must give each axis a single value")
    design = Design(
        sampler, lambda data, **axes: data, grid, seed, np.dtype(dtype).name, {}, static
    )
    return draw_one(design, {name: values[0] for name, values in grid.items()}, replicate)
