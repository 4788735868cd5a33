"""Each cell's residual from what its row's other cells predict, and the cells that are wrong."""

import math
from typing import Any

import numpy as np

from jspca._arrays.control import repeat
from jspca._arrays.inputs import as_counts, mean_one
from jspca._arrays.matrices.dense import Dense
from jspca._arrays.matrices.interfaces import Table
from jspca._arrays.numerics import dot, epsilon, norm, where
from jspca._arrays.runtime import Array, namespace
from jspca._arrays.sums import long_dot
from jspca._estimator.working.model import Model, Pattern

WRONG = 3.5  # standardised residuals beyond this mark a wrong cell
_ROUNDS = 3


def _errors(model: Model, rows: Array, used: Array | None) -> tuple[Array, Pattern]:
    """Return residuals of variance σ², whether or not their cell is `used` to predict."""
    xp, pattern = namespace(rows), Pattern.of(model, used)
    errors = rows - pattern.predictions(rows if used is None else where(used, rows, 0))
    variances = 1 + (1 - 2 * pattern.seen) * pattern.leverages()
    return errors / xp.sqrt(xp.maximum(variances, epsilon(rows))), pattern


def wrong_cells(model: Model, rows: Array) -> Array:
    """Mark the cells of standardised rows that lie far from their prediction.

    A row with over a quarter of its cells wrong is left whole, for the test of rows.
    """
    xp, observed = namespace(rows), rows == rows
    shared = dot(model.variances - model.remainder, model.components**2)

    def look_again(_: Array, wrong: Array) -> tuple[Array, None]:
        sizes = abs(_errors(model, rows, observed & ~wrong)[0]) / model.cell_spreads
        # A wrong cell spoils the others' predictions, so only the worst are added at a time.
        worst = where(observed & ~wrong, sizes, 0).max(axis=1, keepdims=True)
        return (sizes > WRONG) & (wrong | (sizes >= worst / 2)), None

    odd_in_its_column = abs(rows) > WRONG * xp.sqrt(shared + model.cell_spreads**2)
    wrong = repeat(_ROUNDS, look_again, odd_in_its_column)[0]
    found, cells = (marks.sum(axis=1, keepdims=True, dtype=np.int32) for marks in (wrong, observed))
    return wrong & ((4 * found <= cells) | ((found == 1) & (cells == 3)))


def residuals(model: Model, x: Array) -> Array:
    """Return standardised residuals, from predictions that use no wrong cell. NaN stays NaN."""
    rows = model.standardised(x)
    used = (rows == rows) & ~wrong_cells(model, rows)
    return _errors(model, rows, used)[0] / model.cell_spreads


def with_cell_spreads(model: Model, table: Table, weights: Array | None, gaps: bool) -> Model:
    """Measure each column's residuals by their mean size, with outlying rows drawn in."""
    xp, n = namespace(model.scales), table.shape[0]
    weights = xp.ones(n, table.dtype) if weights is None else weights
    shares = mean_one(weights)

    def in_block(block: Dense, rows: Any) -> tuple[Array, Array]:
        observed = block.x == block.x if gaps else None
        errors, pattern = _errors(model, block.x, observed)
        errors = abs(errors if observed is None else where(observed, errors, 0))
        longest = xp.sqrt(model.remainder) * (xp.sqrt(pattern.counts) + 2)
        drawn_in = shares[rows] * (longest / xp.maximum(norm(errors), longest))
        seen = long_dot(shares[rows], pattern.seen) if gaps else shares[rows].sum()
        return long_dot(drawn_in, errors), seen

    sizes, seen = table.standardised(model.centre, model.scales).add_up(in_block)
    # Fitted rows lie a little closer than new ones.
    fitted = xp.minimum((len(model.components) + 1) / as_counts(weights).sum(), 0.75)
    spreads = math.sqrt(math.pi / 2) * sizes / where(seen > 0, seen, 1) / xp.sqrt(1 - fitted)
    rounding = 64 * epsilon(spreads) * (1 + abs(model.centre / model.scales))
    spreads = where(seen > 0, spreads, xp.sqrt(model.remainder))
    return model._replace(cell_spreads=xp.maximum(spreads, rounding))
