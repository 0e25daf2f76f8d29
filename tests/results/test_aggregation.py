import numpy as np
import pytest

from tests.helpers import fit


def test_the_reference_row(df):
    study = fit(df).aggregate("event_study")
    assert study.estimate[-1] == 0
    assert np.isnan(study.se[-1])
    assert (study.vcov[-1] == 0).all()
    assert fit(df, base_period="varying").aggregate("event_study").se.notna().all()


def test_a_balanced_window_is_a_fit_of_the_cohorts_that_fill_it(df):
    window = fit(df).aggregate("event_study", balance_e=1).to_frame()
    expected = fit(df[df.g != 6]).aggregate("event_study", max_e=1).to_frame()
    np.testing.assert_allclose(window, expected)


def test_a_window_before_adoption_has_no_overall(df):
    study = fit(df).aggregate("event_study", min_e=-3, max_e=-2)
    assert list(study.estimate.index) == [-3, -2]
    assert np.isnan([study.overall.estimate, study.overall.se]).all()


@pytest.mark.parametrize(
    ("kind", "window", "named"),
    [
        ("dynamic", {}, "event_study"),
        ("calendar", {"max_e": 1}, "max_e"),
        ("group", {"min_e": 0}, "min_e"),
        ("simple", {"balance_e": 1}, "balance_e"),
        ("simple", {"max_e": -1}, "max_e=-1"),
        ("event_study", {"min_e": 2, "max_e": 1}, "min_e=2"),
        ("event_study", {"balance_e": 9}, "balance_e=9"),
        ("event_study", {"max_e": "2"}, "max_e"),
    ],
)
def test_options_that_cannot_apply(df, kind, window, named):
    with pytest.raises(ValueError, match=named):
        fit(df).aggregate(kind, **window)
