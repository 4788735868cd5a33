import designs
import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from sklearn import datasets
from support import DATA, assert_same_fit, distance, spiked

import jspca

ROBPCA = pd.read_csv(DATA / "robustness.csv", index_col=[0, 1])["robpca_best"]


@pytest.mark.parametrize("kind", ["t-1", "far-30", "near-20", "tight-20", "far-40", "tight-40"])
@pytest.mark.parametrize("design", designs.DESIGNS)
def test_rotated_and_shifted_designs_do_not_break_it(design, kind):
    # `benchmarks/robustness.py` has the draws to resolve a factor of 1.5. A breakdown is 4 or more.
    rng, angles = np.random.default_rng(0), []
    for _ in range(5):
        x, k = designs.draw(design, kind, rng)
        rotation = np.linalg.qr(rng.normal(size=(x.shape[1],) * 2))[0]
        fit = jspca.fit(x @ rotation + 100, k, reweight=True)
        angles.append(designs.angle(fit.components @ rotation.T))
    usual = ROBPCA[design, kind.replace("40", "20")]
    assert np.median(angles) < min(2.5 * usual, 45)
    assert max(angles) < min(5 * usual, 60), angles


@pytest.mark.parametrize("n", [70, 900])
def test_order_rotation_weights_and_storage_do_not_matter(n):
    rng = np.random.default_rng(0)
    x, counts = np.round(spiked(n=n, sd=(6, 3, 1, 1)), 1), rng.integers(0, 4, n)
    x[: n // 4, 3] += 15
    fit = jspca.fit(x, 2, weights=counts, reweight=True)
    assert (
        fit.is_outlier[: n // 4].all() and fit.support[n // 4 :][counts[n // 4 :] > 0].mean() > 0.9
    )
    assert_same_fit(jspca.fit(sparse.csr_array(x), 2, weights=counts, reweight=True), fit)

    order, rotation = rng.permutation(counts.sum()), np.linalg.qr(rng.normal(size=(4, 4)))[0]
    other = jspca.fit(np.repeat(x, counts, axis=0)[order] @ rotation, 2, reweight=True)
    assert other.support.tolist() == np.repeat(fit.support, counts)[order].tolist()
    assert distance(other.components[1] @ rotation.T, fit.components[1]) < 1e-7
    assert other.orthogonal_cutoff == pytest.approx(fit.orthogonal_cutoff)


def test_the_result_is_the_plain_fit_of_the_kept_rows():
    x = spiked(n=200, sd=(9, 1, 1))
    x[:50] += [40, 30, 0]
    model = jspca.SpatialPCA(reweight=True).fit(x)
    plain = jspca.SpatialPCA().fit(x[model.support_])
    assert not model.support_[:50].any()
    for name in ("center_", "components_", "scales_", "explained_variance_"):
        np.testing.assert_allclose(getattr(model, name), getattr(plain, name), atol=1e-7)
    for actual, expected in zip(model.inference_, plain.inference_, strict=True):
        np.testing.assert_allclose(actual, expected, atol=1e-7)


def test_the_cut_offs_come_from_every_row():
    x = spiked(1, 100_000, [9, 1, 1, 1, 1])
    fits = [jspca.fit(rows, reweight=True) for rows in (x, x[20:])]
    past = [(fit.orthogonal_distance > fit.orthogonal_cutoff).sum() for fit in fits]
    assert past == pytest.approx([2500, 2500], rel=0.1) and abs(past[0] - past[1]) < 50
    assert [(~fit.support).sum() for fit in fits] == pytest.approx([100, 100], rel=0.3)


@pytest.mark.parametrize("along", [0, 6])
@pytest.mark.parametrize("equal", [50, 90, 98, 100, 120, 190])
def test_mostly_equal_rows_keep_a_real_direction(equal, along):
    axis = np.array([1, 2, 2]) / 3
    x = spiked(n=200, sd=[8]) * axis + spiked(1, n=200, sd=[0.3] * 3) + 5
    x[:equal] = 5 + along * axis
    fit = jspca.fit(x, reweight=True)
    assert distance(fit.components[0], axis) < 0.1 and fit.support[equal:].mean() > 0.8


@pytest.mark.parametrize("k", [1, 2, 3])
def test_a_large_group_beside_the_others_is_kept(k):
    # Diabetes has a column for sex, and a third of the irises are of a species apart.
    for load in (datasets.load_diabetes, datasets.load_iris):
        assert jspca.fit(load().data, k, reweight=True).support.mean() > 0.9


@pytest.mark.parametrize("p", [5, 12])
@pytest.mark.parametrize("share", [0.5, 0.3, 0.2])
def test_a_column_of_zeros_and_ones_makes_no_outliers(p, share):
    x = spiked(n=300, sd=[1, 1]) @ spiked(1, 2, np.ones(p)) + spiked(2, 300, np.full(p, 0.7))
    x[:, 0] = x[:, 0] > np.quantile(x[:, 0], 1 - share)
    assert jspca.fit(x / x.std(axis=0), 2, reweight=True).support.mean() > 0.95


def test_a_cluster_of_equal_outliers_is_dropped():
    x = spiked(n=200, sd=(5, 1, 1))
    x[:80] = [0, 60, 0]
    fit = jspca.fit(x, reweight=True)
    assert not fit.support[:80].any() and distance(fit.components[0], [1, 0, 0]) < 0.1


@pytest.mark.parametrize("shape", [(1, 1), (1, 3), (2, 3), (3, 3), (4, 9), (30, 1)])
def test_tiny_tables_keep_some_rows(shape):
    fit = jspca.fit(spiked(n=shape[0], sd=[1] * shape[1]), min(2, shape[1]), reweight=True)
    assert fit.status == 0 and fit.support.mean() >= 0.5
    assert not any(np.isnan(field).any() for field in fit)
