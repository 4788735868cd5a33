"""The level of the flags, and the shares of variance."""

import numpy as np
import pytest
from scipy import stats
from support import spiked

import jspca


@pytest.mark.parametrize("level", [0.9, 0.999])
@pytest.mark.parametrize("reweight", [False, True])
def test_each_cut_off_holds_its_level(level, reweight):
    x = spiked(n=20_000, sd=(9, 4, 1, 1, 1, 1, 1, 1))
    fit = jspca.fit(x, 2, outlier_level=level, reweight=reweight)
    assert fit.score_cutoff**2 == pytest.approx(stats.chi2.ppf(level, 2))
    assert (fit.orthogonal_distance > fit.orthogonal_cutoff).mean() == pytest.approx(1 - level, 0.5)


@pytest.mark.parametrize("k", [1, 6, 9, 10, 11])
@pytest.mark.parametrize("sd", [np.ones(11), np.linspace(5, 0.5, 11)], ids=["flat", "graded"])
def test_few_clean_new_rows_are_flagged_after_a_small_fit(sd, k):
    models = (jspca.SpatialPCA(k, tol=1e-4).fit(spiked(seed, 32, sd)) for seed in range(8))
    assert np.mean([model.outliers(spiked(99, 500, sd))["is_outlier"] for model in models]) < 0.12


def test_a_share_does_not_depend_on_the_number_of_components():
    rng = np.random.default_rng(0)
    x = rng.poisson(rng.gamma(0.3, 10, (500, 1)) * rng.uniform(0.5, 1.5, 12))
    shares = [jspca.fit(x, k).explained_variance_ratio for k in (1, 6, 12)]
    assert shares[0][0] > 0.4 and shares[2].sum() == pytest.approx(1)
    for some in shares[:2]:
        np.testing.assert_allclose(some, shares[2][: len(some)], atol=1e-9)
    assert len(jspca.fit(x, 0.7).components) == np.searchsorted(shares[2].cumsum(), 0.7) + 1


def test_normal_shares_are_near_pcas_and_ignore_a_gross_row():
    x = spiked(n=5000, sd=(4, 2, 1, 1))
    x[0] = 1e9
    np.testing.assert_allclose(
        jspca.fit(x, 2).explained_variance_ratio, [16 / 22, 4 / 22], atol=0.03
    )


@pytest.mark.parametrize("equal", [100, 196, 200, 300])
def test_equal_rows_do_not_make_outliers_of_the_others(equal):
    x = spiked(n=400, sd=(5, 1, 1, 1))
    x[:equal] = 0
    fit = jspca.fit(x, reweight=True)
    assert fit.is_outlier[equal:].mean() < 0.15 and (fit.tied or equal < 200)
