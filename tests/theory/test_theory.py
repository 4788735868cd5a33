import json

import numpy as np
import pytest
from scipy import integrate, stats
from support import DATA

import jspca
from jspca import theory

REFERENCE = json.loads((DATA / "population.json").read_text())
SIZES = np.array([2, 3, 4, 10, 100, 10**4, 10**6])


@pytest.mark.parametrize("row", REFERENCE, ids=lambda row: f"{row['lam']}-{row['p']}-{row['df']}")
def test_reference_values(row):
    model = theory.population(row["lam"], row["p"], row["df"])
    for name in ("psi", "m1", "m2", "q1", "q2"):
        assert getattr(model, name) == pytest.approx(row[name], rel=1e-7)
    assert theory.tau(row["lam"], row["p"]) == pytest.approx(row["tau"], rel=1e-12)
    assert theory.threshold(row["p"]) == pytest.approx(row["threshold"], rel=1e-12)


@pytest.mark.parametrize(("lam", "p", "df"), [(1.3, 2, 0.5), (7, 5, 2.5), (25, 4, None)])
def test_other_models_against_elliptic_coordinates(lam, p, df):
    model = theory.population(lam, p, df)

    def integrand(points):
        mu, nu = points.T
        first, rest = np.cosh(mu) * np.cos(nu), np.sinh(mu) * np.sin(nu)
        d, squares = (
            np.sinh(mu) ** 2 + np.sin(nu) ** 2,
            model.psi**2 * ((first / lam) ** 2 + rest**2),
        )
        kernel = np.exp(-squares / 2) if df is None else (1 + squares / df) ** (-(df + p) / 2)
        along, across = (1 + rest**2 - first**2) / d, (2 * first * rest / d) ** 2
        return (kernel * rest ** (p - 2) * np.array([d, d * along**2, d * across, 4 * across])).T

    top = 6 if df is None else 4 + 25 / df
    mass, along, across, m1 = integrate.cubature(
        integrand, [0, 0], [top, np.pi / 2], rtol=1e-9
    ).estimate
    assert model.m1 == pytest.approx(m1 / mass, rel=1e-7)
    assert model.q1 * model.m1**2 == pytest.approx(4 * model.psi**2 * along / mass, rel=1e-7)
    assert model.q2 * model.m2**2 == pytest.approx(
        4 * model.psi**2 * across / mass / (p - 1), rel=1e-7
    )


@pytest.mark.parametrize("p", [2, 3, 4])
def test_closed_forms(p):
    lam = np.r_[1, 1 + 1e-9, 1.04, 1.06, np.geomspace(1.1, 1e6, 30)]
    np.testing.assert_allclose(theory.tau(lam, p), theory.tau_closed_form(lam, p), rtol=1e-12)


def test_theorem_5_parts_1_and_2_in_p():
    tau, tail = theory.tau(3, SIZES), theory.tau_tail(3, SIZES)
    assert (np.diff(tau) < 0).all() and (np.diff(tail) < 0).all()
    np.testing.assert_allclose(tau + (SIZES - 1) * tail, 1, rtol=1e-12)
    np.testing.assert_allclose([tau[-1] * 1e6, tail[-1] * 1e6], [9, 1], rtol=1e-4)


def test_theorem_5_part_3_in_lambda():
    tau = theory.tau(np.geomspace(1, 1e6, 25)[:, None], SIZES)
    assert (np.diff(tau, axis=0) > 0).all()
    np.testing.assert_allclose(tau[0], 1 / SIZES, rtol=1e-12)
    np.testing.assert_allclose(tau[-1], 1, atol=2e-3)


def test_theorem_5_parts_4_and_5_the_threshold():
    thresholds, constant = theory.threshold(SIZES), theory.threshold_constant()
    assert (np.diff(thresholds) > 0).all()
    assert 1e6**0.45 < thresholds[-1] < 1e6**0.55
    assert thresholds[2] == pytest.approx(1 + 2**0.5, rel=1e-13)
    assert constant == pytest.approx(1.633978435, abs=1e-9)
    assert theory.tau(constant * 1e3, 10**6) == pytest.approx(0.5, abs=1e-6)


def test_theorem_6_part_1_noise_drowns_a_fixed_signal():
    psi = theory.population(5, [2, 3, 10, 20, 1000], 5).psi
    assert (np.diff(psi[:4]) < 0).all() and not psi[3:].any()


@pytest.mark.parametrize(("p", "df"), [(2, None), (3, 1), (50, 0.3), (10**4, 5)])
def test_theorem_6_part_2_psi_grows_like_lambda(p, df):
    lam = np.array([1e3, 1e5, 1e9])
    psi = theory.population(lam, p, df).psi
    assert (np.diff(psi) > 0).all()
    assert psi[-1] / lam[-1] == pytest.approx(stats.t.ppf(0.75, df or np.inf), rel=1e-6)


@pytest.mark.parametrize("df", [None, 1])
def test_fact_6_the_directions_variance_is_continuous_at_the_threshold(df):
    model = theory.population(theory.threshold(5) * np.array([1 - 1e-8, 1 + 1e-8]), 5, df)
    assert model.psi[0] == 0 < model.psi[1] and np.isnan(model.q1[0]) and np.isnan(model.q2[0])
    assert model.direction_variance[0] == pytest.approx(model.direction_variance[1], rel=1e-6)


def test_theorem_9_pca():
    expected = np.array([np.inf, np.inf, 3, 1]) * 9 / 64
    np.testing.assert_allclose(theory.population(3, 3, [3, 4, 5, None]).pca_variance, expected)


def test_radial_objective():
    psi, x = (
        theory.population(3, 3, sigma=2).psi,
        np.random.default_rng(0).normal(size=(400_000, 3)),
    )
    t = psi**2 * np.array([0, 1e-12, 0.999, 1, 1.001, 3])
    h, x = theory.radial_objective(t, 3, 3, sigma=2), x * [6, 2, 2]
    assert h[0] == 0 and np.argmin(h) == 3
    assert h[1] / t[1] == pytest.approx(1 - 2 * theory.tau(3, 3))
    assert h[5] == pytest.approx(float(jspca.objective([t[5] ** 0.5, 0, 0], x)), abs=0.1)


def test_theorems_7_and_8_the_limit_law():
    rotation = np.linalg.qr(np.random.default_rng(1).normal(size=(3, 3)))[0]
    xs = np.random.default_rng(0).normal(size=(1500, 1500, 3)) * [8, 2, 2] @ rotation.T
    v = np.asarray(jspca.solve_batch(xs).v)
    errors = (
        v * np.sign(v @ rotation[:, :1]) - theory.population(4, 3, sigma=2).psi * rotation[:, 0]
    )
    whiten = np.linalg.inv(
        np.linalg.cholesky(theory.covariance(4, 3, sigma=2, axis=rotation[:, 0]))
    )
    np.testing.assert_allclose(whiten @ errors.T @ errors @ whiten.T, np.eye(3), atol=0.12)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: theory.tau(-1, 3), "lam"),
        (lambda: theory.tau(2, 2.5), "whole"),
        (lambda: theory.population(np.nan, 3), "lam"),
        (lambda: theory.population(3, 1), "p must"),
        (lambda: theory.population(3, 3, 0), "df"),
        (lambda: theory.covariance(1.2, 3), "undefined"),
        (lambda: theory.tau_closed_form(2, 5), "p must"),
    ],
)
def test_errors(call, words):
    with pytest.raises(ValueError, match=words):
        call()
