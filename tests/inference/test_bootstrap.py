import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

from diffdiff.inference.bootstrap import Bootstrap, quantile
from tests.helpers import assert_same, fit, has_note

ROOT = np.sqrt(5)
DISTRIBUTIONS = {
    "rademacher": ([-1, 1], [0.5, 0.5]),
    "mammen": ([(1 - ROOT) / 2, (1 + ROOT) / 2], [(ROOT + 1) / (2 * ROOT), (ROOT - 1) / (2 * ROOT)]),
    "webb": ([-(1.5**0.5), -1, -(0.5**0.5), 0.5**0.5, 1, 1.5**0.5], [1 / 6] * 6),
}


def multipliers(weights, keys, n_draws):
    return Bootstrap(n_draws, weights, seed=1).draws(np.eye(len(keys)), np.array(keys, dtype=np.uint64))


@pytest.mark.parametrize("weights", DISTRIBUTIONS)
def test_multipliers_have_their_distribution_and_are_uncorrelated(weights):
    v = multipliers(weights, range(700), 700)
    values, frequencies = np.unique(v, return_counts=True)
    assert_allclose(values, DISTRIBUTIONS[weights][0])
    assert_allclose(frequencies / v.size, DISTRIBUTIONS[weights][1], atol=0.003)
    for between in (v, v.T):  # clusters, and draws
        z = np.corrcoef(between)[np.triu_indices(700, 1)] * np.sqrt(700)
        assert z.std() == pytest.approx(1, abs=0.01)
        assert np.abs(z).max() < 6


@pytest.mark.parametrize("weights", DISTRIBUTIONS)
def test_multipliers_depend_on_the_key_alone(weights):
    assert (multipliers(weights, [599, 3], 130) == multipliers(weights, range(600), 130)[[599, 3]]).all()


def test_sparse_scores():
    scores = np.random.default_rng(0).poisson(0.1, size=(5, 600)).astype(float)
    draws = Bootstrap(20, "webb", seed=1).draws(sparse.csc_array(scores), np.arange(600, dtype=np.uint64))
    assert_allclose(draws, scores @ multipliers("webb", range(600), 20), atol=1e-12)


@pytest.mark.parametrize(("q", "rank"), [(0.25, 25), (0.251, 26), (0.07, 7), (0.95, 95)])
def test_the_quantile_is_an_order_statistic(q, rank):
    assert quantile(np.arange(100.0, 0, -1), q) == rank


@pytest.mark.parametrize("seed", [int, np.random.default_rng, np.random.RandomState])
def test_seeds(df, seed):
    first, again, other = (fit(df, n_bootstrap=99, random_state=seed(s)) for s in (1, 1, 2))
    assert_same(first, again)
    assert first.se != other.se


def test_draws_replace_standard_errors_but_not_the_covariance(df):
    drawn, analytic = fit(df, n_bootstrap=99, random_state=0), fit(df)
    assert drawn.se != pytest.approx(analytic.se)
    assert drawn.aggregate("simple").se.item() == pytest.approx(drawn.se)
    assert_allclose(drawn.group_time.vcov, analytic.group_time.vcov)
    assert drawn.pretrend_test.statistic == pytest.approx(analytic.pretrend_test.statistic)


def test_unused_multipliers_are_noted(df):
    assert has_note(fit(df, bootstrap_weights="webb"), "bootstrap_weights", "not used")
