"""`jspca.fit`: what only JAX can show, and that both runtimes agree."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import assert_ready_for_cuda, assert_same_fit, finish, spiked, start_python

import jspca
from jspca import Status

XS = np.array([spiked(seed, sd=(1 + 3 * seed, 1 + seed, 1)) + seed for seed in range(5)])
COUNTS = np.arange(60.0) % 3


@pytest.mark.slow
def test_a_later_components_gradient_matches_finite_differences():
    def outputs(x, weights):
        fit = jspca.fit(x, 2, weights=weights, scale="mad", tol=1e-14)
        numbers = fit.scales, fit.sign_eigenvalues, fit.explained_variance, fit.score_distance[:2]
        parts = fit.components[1], fit.center, fit.orthogonal_cutoff[None], *numbers
        return fit.identified, jnp.concatenate(parts)

    rng, mix = np.random.default_rng(0), np.array([[9, 8, 7], [3, -3, 0], [0.2, 0.2, -0.5]])
    jacobian = jax.jit(jax.jacrev(lambda *a: outputs(*a)[1], (0, 1)))
    regimes = set()
    for x in (rng.normal(size=(61, 3)) @ mix, rng.normal(size=(61, 3))):
        weights, h = rng.uniform(1, 2, 61), 1e-5
        dx, dw = rng.normal(size=x.shape), rng.normal(size=61)
        (found, above), (_, below) = (outputs(x + s * dx, weights + s * dw) for s in (h, -h))
        by_data, by_weights = jacobian(x, weights)
        actual = np.tensordot(by_data, dx, 2) + by_weights @ dw
        np.testing.assert_allclose(actual, (above - below) / (2 * h), rtol=1e-3, atol=1e-4)
        regimes.add(bool(found[0]))
    assert regimes == {True, False}


@pytest.mark.slow
def test_simulate_runs_it_in_float32():
    grid = {"n": 40, "p": 3, "lam": [1.2, 5]}
    results = jspca.simulate(
        jspca.samplers.elliptical, grid, jspca.fit, replicates=4, dtype="float32"
    )
    x = jspca.replay(jspca.samplers.elliptical, {"n": 40, "p": 3, "lam": 5}, 3, dtype="float32")
    row, expected = results.iloc[-1], jspca.fit(x)
    assert results["scales_1"].dtype == np.float32
    assert row["scales_1"] == pytest.approx(expected.scales[0], rel=1e-3)
    assert row["orthogonal_distance_7"] == pytest.approx(expected.orthogonal_distance[6], rel=1e-3)
    assert jspca.summarise(results)["failures"].tolist() == [0, 0]
    results.loc[0, "status"], results.loc[0, "converged_1"] = Status.MAX_ITER, False
    assert jspca.summarise(results)["failures"].tolist() == [1, 0]


def test_float32_lowers_for_cuda_under_strict_promotion():
    with jax.numpy_dtype_promotion("strict"):
        function = functools.partial(jspca.fit, n_components=2, scale="mad", reweight=True)
        assert_ready_for_cuda(function, jax.ShapeDtypeStruct((50, 3), "float32"))


@pytest.mark.slow
@pytest.mark.parametrize("method", ["weiszfeld", "lbfgs"])
def test_other_methods_on_host_data(method):
    x, weights = np.pad(XS[3], ((0, 6), (0, 0))), np.arange(66) < 60  # as `on_jax` pads it
    result = jspca.fit(x, weights=weights, method=method)
    assert isinstance(result.components, np.ndarray)
    assert_same_fit(result, jspca.fit(x, weights=weights), 1e-5)


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"x": XS}, ValueError, r"shape \(n, p\)"),
        ({"x": XS[0] * np.nan}, ValueError, "NaN or infinity"),
        (
            {"x": [[1.7e308, -1.7e308], [-1.7e308, 1.7e308], [-1.7e308, 1.7e308]]},
            ValueError,
            "overflows",
        ),
        ({"x": XS[0] + 0j}, TypeError, "complex"),
        ({"x": np.ma.masked_greater(XS[0], 1)}, ValueError, "masked"),
        ({"weights": -COUNTS}, ValueError, "negative"),
        ({"weights": 0 * COUNTS}, ValueError, "every weight is zero"),
        ({"weights": COUNTS + np.inf}, ValueError, "a weight is NaN or infinite"),
        ({"weights": [1, 2]}, ValueError, "weights must have shape"),
        ({"reweight": "yes"}, ValueError, "reweight must be"),
        ({"method": "newton"}, ValueError, "unknown method"),
    ],
)
def test_errors_name_the_cause(options, error, words):
    with pytest.raises(error, match=words):
        jspca.fit(**{"x": XS[0]} | options)


def test_a_failure_to_converge_is_a_status():
    result = jspca.fit(XS[3], max_iter=1)
    assert result.status == Status.MAX_ITER and not result.converged[0]


def test_host_data_needs_no_jax_and_survives_a_fork():
    script = """if True:
        import multiprocessing, sys
        import numpy as np
        import jspca
        assert "jax" not in sys.modules
        np.seterr(all="raise")
        x = np.random.default_rng(0).normal(size=(50_000, 8)) * np.arange(8)
        def scores(rows):
            model = jspca.SpatialPCA(8, scale="mad", reweight=True).fit(x[:rows])
            return str(model.summary()), model.outliers(x).shape, model.transform(x).shape
        here = [scores(rows) for rows in (1, 50, 50_000)]
        if "fork" in multiprocessing.get_all_start_methods():
            with multiprocessing.get_context("fork").Pool(1) as pool:
                assert pool.map_async(scores, (1, 50, 50_000)).get(120) == here
        print("jax" in sys.modules)
    """
    flags = "-W", "error::RuntimeWarning", "-c", script
    assert finish(start_python(*flags, env={"OPENBLAS_NUM_THREADS": "2"})).strip() == "False"
