import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import diffdiff as dd
from tests.helpers import fit, refused

ESTIMATE = pd.Series([0.1, 0.0, 1.0, 2.0], [-2, -1, 0, 1])
VCOV = np.array([[0.04, 0, 0.01, 0], [0, 0, 0, 0], [0.01, 0, 0.09, 0.03], [0, 0, 0.03, 0.16]])


@pytest.mark.parametrize(("df", "distribution"), [(np.inf, stats.norm), (7, stats.t(7))])
def test_pointwise_inference(df, distribution):
    effects, se = dd.Effects(ESTIMATE, VCOV, df, alpha=0.1), np.array([0.2, np.nan, 0.3, 0.4])
    assert_allclose(effects.se, se)
    assert_allclose(effects.t_stat, ESTIMATE / se)
    assert_allclose(effects.p_value, 2 * distribution.sf(ESTIMATE / se))
    assert_allclose(effects.conf_int.upper, ESTIMATE + distribution.ppf(0.95) * se)
    assert (effects.overall.estimate, effects.overall.se) == pytest.approx((1.5, np.sqrt(0.31) / 2))


def test_the_wald_test_leaves_out_the_reference():
    rows = [0, 2, 3]
    wald = ESTIMATE.iloc[rows] @ np.linalg.solve(VCOV[np.ix_(rows, rows)], ESTIMATE.iloc[rows])
    chi2, f = dd.Effects(ESTIMATE, VCOV).wald_test(), dd.Effects(ESTIMATE, VCOV, 7).wald_test()
    assert (chi2.statistic, chi2.df, chi2.p_value) == pytest.approx((wald, 3, stats.chi2.sf(wald, 3)))
    assert (f.statistic, *f.df, f.p_value) == pytest.approx((wald / 3, 3, 7, stats.f.sf(wald / 3, 3, 7)))


def test_a_singular_wald_test_says_why():
    test = dd.Effects([1.0, 2.0], np.ones((2, 2))).wald_test()
    assert np.isnan([test.statistic, test.p_value]).all()
    assert "singular" in str(test)


def test_contrasts():
    effects = dd.Effects(ESTIMATE, VCOV)
    gap = effects.contrast({1: 1, 0: -1, -1: 5})
    assert (gap.estimate, gap.se) == pytest.approx((1, np.sqrt(0.19)))
    assert np.isnan(effects.contrast({-1: 1}).se)
    with pytest.raises(ValueError, match="got 9"):
        effects.contrast({9: 1})


def test_a_contrast_needs_a_whole_label(df):
    with pytest.raises(ValueError, match="not the label of one effect"):
        fit(df).group_time.contrast({3: 1})


def test_the_band_of_independent_effects_is_sidaks():
    band = dd.Effects(np.ones(5), 4 * np.eye(5)).band
    assert_allclose((band.upper - 1) / 2, stats.norm.isf((1 - 0.95**0.2) / 2), rtol=0.005)
    assert band.equals(dd.Effects(np.ones(5), 4 * np.eye(5)).band)


def test_the_band_allows_for_few_degrees_of_freedom():
    band = dd.Effects(np.zeros(5), np.eye(5), 7).band
    assert_allclose(band.upper, stats.t.isf((1 - 0.95**0.2) / 2, 7), rtol=0.01)


@pytest.mark.parametrize("df", [np.inf, 3])
def test_the_band_is_never_narrower_than_the_intervals(df):
    effects = dd.Effects([1.0, 2.0], np.ones((2, 2)), df)
    assert (effects.band.upper >= effects.conf_int.upper).all()


def test_a_covariance_frame_is_matched_by_label():
    backwards = pd.DataFrame(VCOV, ESTIMATE.index, ESTIMATE.index).iloc[::-1, ::-1]
    assert_allclose(dd.Effects(ESTIMATE, backwards).vcov, VCOV)


def test_effects_rebuilt_from_their_numbers(df):
    study = fit(df).aggregate("event_study")
    rebuilt = dd.Effects(study.estimate, study.vcov)
    pd.testing.assert_frame_equal(rebuilt.to_frame(), study.to_frame())
    pd.testing.assert_frame_equal(rebuilt.band, study.band)
    assert rebuilt.overall.se == pytest.approx(study.overall.se)


@pytest.mark.parametrize(
    ("vcov", "problem"),
    [
        (np.eye(3), "shape"),
        (-VCOV, "impossible"),
        (2 - np.eye(4), "semi-definite"),
        (np.triu(VCOV), "symmetric"),
        (pd.DataFrame(VCOV), "labelled"),
    ],
)
def test_what_is_not_a_covariance(vcov, problem):
    with refused(problem):
        dd.Effects(ESTIMATE, vcov)


def test_changing_what_was_handed_out_changes_nothing(df):
    cells = fit(df).group_time
    before = cells.to_frame().copy()
    for handed in (cells.estimate, cells.se, cells.vcov, cells.to_frame()):
        handed.iloc[:] = 7.0
    assert cells.to_frame().equals(before)


@pytest.mark.parametrize("dtype", [object, "category"])
def test_event_times_of_any_type(dtype):
    assert dd.Effects(ESTIMATE.set_axis(ESTIMATE.index.astype(dtype)), VCOV).overall.estimate == 1.5


def test_cells_with_text_periods_are_placed_in_time():
    cells = pd.MultiIndex.from_product(
        [["Dec 2019"], ["Nov 2019", "Dec 2019", "Apr 2020"]], names=["group", "time"]
    )
    assert dd.Effects(pd.Series([9.0, 1, 2], cells), np.eye(3)).overall.estimate == 1.5
