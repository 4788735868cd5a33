"""An estimated centre, and samples that hold little evidence."""

import jax
import jax.numpy as jnp
import numpy as np
import on_numpy
import pytest
from support import spiked

import jspca

MIX = np.array([[3, 2, 1], [0, 1, 0.5], [0, 0, 1]])


def _centred_inference(x, weights=None):
    x = x - on_numpy.spatial_median(x, weights)
    fit = on_numpy.solve(x, weights)
    return fit, on_numpy.infer(x, fit, weights, estimated_center=True)


@pytest.mark.parametrize("mix", [MIX, np.diag([1.5, 1, 1])], ids=["smooth", "below"])
def test_the_covariance_is_that_of_the_derivatives_in_the_weights(mix):
    x, h = np.random.default_rng(1).gamma(0.5, size=(60, 3)) @ mix, 1e-4
    fit, result = _centred_inference(x)
    assert result.regime == (0 if mix is MIX else 2)

    def moved(weights):
        refit = _centred_inference(x, weights)[0]
        return np.r_[refit.v, refit.direction]

    rows = np.array([moved(1 + h * e) - moved(1 - h * e) for e in np.eye(60)]) / (2 * h)
    expected = rows.T @ rows
    np.testing.assert_allclose(result.direction_covariance, expected[3:, 3:], atol=1e-6)
    if fit.identified:
        np.testing.assert_allclose(result.covariance, expected[:3, :3], atol=1e-5)
    centred = x - on_numpy.spatial_median(x)
    for a, b in zip(jspca.infer(centred, fit, estimated_center=True), result, strict=True):
        np.testing.assert_allclose(a, b, rtol=1e-6, atol=1e-10)


def test_skewed_data_is_covered():
    rng = np.random.default_rng(0)
    truth = jspca.fit(rng.gamma(0.5, size=(500_000, 3)) * [10, 1, 1]).scales[0]
    draws = rng.gamma(0.5, size=(200, 400, 3)) * [10, 1, 1]
    low, high = np.array([jspca.SpatialPCA().fit(x).inference_.scale_interval for x in draws]).T
    assert 0.89 <= np.mean((low <= truth) & (truth <= high)) <= 0.985


def test_a_long_tables_sampled_centre_terms_are_close(monkeypatch):
    x = np.random.default_rng(0).gamma(0.5, size=(200_000, 3)) @ MIX
    sampled = jspca.SpatialPCA().fit(x).inference_
    monkeypatch.setattr("jspca._core.sandwich._CENTRE_ROWS", 10**9)
    exact = jspca.SpatialPCA().fit(x).inference_
    assert sampled.scale_se == pytest.approx(float(exact.scale_se), rel=0.03)
    assert sampled.cone_angle == pytest.approx(float(exact.cone_angle), rel=0.03)


def test_the_bootstrap_can_refit_the_centre():
    x = np.random.default_rng(0).gamma(0.5, size=(400, 3)) * [10, 1, 1]
    fits = jspca.bootstrap(jax.random.key(0), x + 50, 200, estimated_center=True)
    assert fits.converged.all()
    assert fits.scale.std() == pytest.approx(float(_centred_inference(x)[1].scale_se), rel=0.25)


def test_two_rows_prove_nothing():
    result = jspca.SpatialPCA().fit(spiked(n=2)).inference_
    assert result.p_value == 1 and result.cone_angle == np.pi / 2
    assert result.scale_interval.tolist() == [0, np.inf]


@pytest.mark.parametrize(
    ("n", "sd"), [(4, [1] * 4), (8, [1.8, 1, 1]), (50, [1.1, 1, 1]), (50, [1, 1])]
)
def test_little_evidence_gives_a_wide_answer(n, sd):
    fits = [_centred_inference(spiked(seed, n, sd)) for seed in range(100)]
    assert np.mean([r.p_value < 0.05 for _, r in fits]) <= 0.1
    assert np.mean([np.arccos(abs(f.direction[0])) <= r.cone_angle for f, r in fits]) >= 0.9


def test_outside_the_smooth_regime_a_derivative_is_right_or_nan():
    @jax.jit
    def outputs(x):
        result = jspca.infer(x, jspca.solve(x, tol=1e-14))
        return result.regime, jnp.array([result.cone_angle, result.p_value]), result.scale_interval

    on_row = spiked(n=200)
    on_row[:70] = [3, 1, 0]
    for x, regime in ((spiked(n=200, sd=(1.6, 1, 1)), 2), (on_row, 1)):
        step = 1e-5 * x @ MIX
        (found, _, _), (_, right, poisoned) = jax.jvp(outputs, (x,), (step,))
        assert found == regime and np.isnan(poisoned).all()
        np.testing.assert_allclose(
            right, (outputs(x + step)[1] - outputs(x - step)[1]) / 2, 1e-3, 1e-14
        )
