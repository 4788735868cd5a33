"""Apply a finished fit to rows, old or new."""

from typing import NamedTuple

from jspca._arrays.matrices.matrix import Matrix
from jspca._arrays.runtime import Array, quietly
from jspca._estimator.deflation import standardise
from jspca._estimator.outliers import Flags, Limits


class Subspace(NamedTuple):
    """A fitted affine subspace."""

    centre: Array
    column_scales: Array
    components: Array


def project(table: Matrix, subspace: Subspace) -> Array:
    """Return the rows' scores (n, k)."""
    with quietly():
        return table.standardised(subspace.centre, subspace.column_scales).times(
            subspace.components.T
        )


def flag(table: Matrix, subspace: Subspace, limits: Limits) -> Flags:
    """Return the rows' distances, judged by a fit's cut-offs."""
    with quietly():
        centred = standardise(table, subspace.centre, subspace.column_scales)
        scores = centred.rows.times(subspace.components.T)
        rest = centred.clean(centred.rows.without(subspace.components, scores))
        return limits.judge(centred.clean_scores(scores.T), rest.lengths())
