import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from tests.diagnostics.helpers import effects, pre_trends, random_study
from tests.helpers import warned

both_tests = pytest.mark.parametrize("test", ["individual", "wald"])
B, V = random_study()


@both_tests
def test_against_counting_the_draws_that_pass(test):
    results = pre_trends(test=test, magnitude=-0.04)
    draws = np.random.default_rng(0).multivariate_normal(results.trend, V, 400_000)
    pre = draws[:, :3]
    passes = (
        (np.abs(pre) <= stats.norm.isf(0.025) * np.sqrt(V.diagonal()[:3])).all(axis=1)
        if test == "individual"
        else (pre @ np.linalg.inv(V[:3, :3]) * pre).sum(axis=1) <= stats.chi2.isf(0.05, 3)
    )
    assert results.power == pytest.approx(1 - passes.mean(), abs=0.003)
    assert_allclose(results.mean_if_passed, draws[passes].mean(axis=0), atol=5e-4)
    densities = [stats.multivariate_normal(mean, V[:3, :3]).pdf(B[:3]) for mean in (results.trend[:3], None)]
    assert results.likelihood_ratio == pytest.approx(densities[0] / densities[1])


@both_tests
@pytest.mark.parametrize("scale", [1e-9, 1e9])
def test_the_outcomes_units_change_nothing(test, scale):
    plain, scaled = pre_trends(test=test), pre_trends(effects(scale * B, scale**2 * V, 3), test=test)
    assert_allclose([scaled.mdv / scale, scaled.power, scaled.size], [plain.mdv, 0.8, plain.size], rtol=1e-8)
    assert_allclose(scaled.to_frame() / scale, plain.to_frame(), rtol=1e-7)


def test_a_given_shape_is_not_rescaled():
    line = pre_trends()
    doubled = pre_trends(violation=pd.Series({-4: -6, -3: -4, -2: -2, -1: 0}))
    assert doubled.mdv == pytest.approx(line.mdv / 2)
    assert (line.honest_m, doubled.honest_m) == (0, pytest.approx(line.mdv))  # its bend at the reference
    assert_allclose(line.power_curve([0, line.mdv, -line.mdv]), [line.size, 0.8, 0.8], atol=1e-4)


@both_tests
def test_violations_far_out_in_the_tail(test):
    results = pre_trends(test=test, magnitude=0.25)
    assert 0 < results.bayes_factor < 1e-15
    assert (results.mean_if_passed.abs() < 3 * np.sqrt(V.diagonal())).iloc[:3].all()
    with warned("never passes"):
        results = pre_trends(test=test, magnitude=1e6)
    assert (results.power, results.likelihood_ratio) == (1, 0)


def test_a_test_that_fails_often_enough_without_a_violation():
    with warned("`mdv` is 0"):
        assert pre_trends(target_power=0.1).mdv == 0


@pytest.mark.parametrize("violation", [{0: 1}, {-2: 0}, {-9: 1}, {-2: 1, -1: 1}, "quadratic"], ids=str)
def test_violations_that_cannot_be_used(violation):
    with pytest.raises(ValueError, match="`violation`"):
        pre_trends(violation=violation)
