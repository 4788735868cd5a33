"""The two minimisations, on a matrix of either runtime. In JAX they carry their derivatives."""

from jspca._arrays.inputs import mean_one
from jspca._arrays.matrices.matrix import Matrix
from jspca._arrays.numerics import where
from jspca._arrays.runtime import Array, frozen, is_jax, namespace
from jspca._core.methods import run_method
from jspca._core.solution import Solution
from jspca._solver.eigenvector import Eigenpair, sign_eigenpair
from jspca._solver.median import locate
from jspca._solver.rows import prepare
from jspca._solver.stopping import Stopping, stopping_rule


def scaled_median(table: Matrix, weights: Array | None, scales: Array) -> tuple[Array, Array]:
    """Return the spatial median of table/scales, in the table's units, and its status."""
    if is_jax(table):
        from jspca._core.median import spatial_median

        centre, status = spatial_median(table.dense() / scales, weights, return_status=True)
        return centre * scales, status
    stopping = stopping_rule("accelerated", table.dtype, None, None)
    centre, _, status = locate(table, mean_one(weights), scales, stopping)
    return centre, status


def leading_component(
    matrix: Matrix, weights: Array | None, method: str, stopping: Stopping
) -> tuple[Solution, Eigenpair]:
    """Return the fit of centred rows, and their sign eigenpair with φ in full."""
    rows = prepare(*frozen((matrix, mean_one(weights))))
    steps = where(rows.finite, stopping.max_iter, -1)
    tol = stopping_rule("accelerated", matrix.dtype, None, None).tol
    if method != "weiszfeld":  # whose tolerance is not a residual
        tol = namespace(steps).minimum(tol, stopping.tol)
    pair = sign_eigenpair(rows, tol, steps, exact_value=True)
    if method == "accelerated" and not is_jax(matrix):
        return run_method(method, matrix, weights, None, stopping, pair=pair)[0], pair

    import jax

    from jspca._core.solve import solve_checked

    if is_jax(matrix):
        return solve_checked(method, matrix.dense(), weights, None, stopping, pair), pair
    with jax.enable_x64(True):
        return jax.device_get(solve_checked(method, matrix.dense(), weights, None, stopping)), pair
