import jax
import numpy as np
import on_numpy
import pytest
from support import median_residual, spiked

import jspca


@pytest.mark.parametrize("n", [5, 6])
def test_one_column_is_the_median(n):
    x = spiked(n=n, sd=[1])
    assert on_numpy.spatial_median(x)[0] == pytest.approx(np.median(x), abs=1e-15)


@pytest.mark.parametrize(
    ("rows", "expected"),
    [
        ([[0, 0], [1, 2], [3, 6], [10, 20]], [2, 4]),  # a tie on a line: its middle
        ([[0, 0], [4, 0], [5, 5], [0, 1]], [0.8, 0.8]),  # where the diagonals cross
        ([[0, 0], [9, 1], [-9, 1], [0, -5]], [0, 0]),  # the row inside the triangle
        ([[7, 7]] * 4, [7, 7]),
    ],
)
@pytest.mark.parametrize("runtime", [on_numpy, jspca])
def test_closed_forms(rows, expected, runtime):
    np.testing.assert_allclose(runtime.spatial_median(rows), expected, atol=1e-8)


def test_optimal_on_grids_where_iterates_meet_rows():
    xs = np.random.default_rng(0).integers(-2, 3, (500, 9, 2)) * [1.0, 3.0]
    centres, statuses = jax.vmap(lambda x: jspca.spatial_median(x, return_status=True))(xs)
    assert not statuses.any()
    assert max(median_residual(c, x) for c, x in zip(np.asarray(centres), xs, strict=True)) < 1e-7


def test_a_table_too_large_to_sort_with_periodic_outliers():
    x = spiked(n=30_000, sd=[3] + [1] * 19) + 1e4
    x[::3] = 1e15
    assert median_residual(jspca.spatial_median(x), x) < 1e-9
    assert median_residual(jspca.fit(x).center, x) < 1e-9
