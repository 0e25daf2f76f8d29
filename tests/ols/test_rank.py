"""Columns that add nothing, effects that are not identified, and columns that nearly add nothing."""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose

import diffdiff as dd
from tests.helpers import ROLES, has_note, refused, warned

pytestmark = pytest.mark.usefixtures("any_size")


def regress(df, formula, **options):
    return dd.DifferenceInDifferences(formula, **options).fit(df).results_


def quietly(df, formula, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        return regress(df, formula, **options)


def test_main_effects_that_are_absorbed_get_only_a_note(df):
    results = quietly(df, "y ~ treated*post | id + t", rank_deficient_action="error")
    assert results.coefficients.estimate.isna().tolist() == [True, True, False]
    assert has_note(results, "span [treated], [post]")


def test_a_covariate_that_is_absorbed(df):
    with warned("collinear", "[x]"):
        results = regress(df, "y ~ d + x + xt | id + t")
    expected = regress(df, "y ~ d + xt | id + t")
    assert (results.se, results.df) == pytest.approx((expected.se, expected.df))


def test_an_empty_cell_under_each_action(df):
    df, cell = df[(df.treated == 1) | (df.post == 0)], "[treated] = 0 and [post] = 1"
    with warned(cell):
        results = regress(df, "y ~ treated*post")
    assert np.isnan([results.att, results.se, results.p_value, *results.conf_int]).all()
    assert has_note(quietly(df, "y ~ treated*post", rank_deficient_action="silent"), cell)
    with refused(cell):
        regress(df, "y ~ treated*post", rank_deficient_action="error")


@pytest.mark.parametrize(
    "options", [{}, {"vcov": "cr2"}, {"vcov": "hc3"}, {"n_bootstrap": 9}, {"cluster": ["id", "t"]}]
)
def test_no_column_is_left(df, options):
    results = regress(df, "y ~ treated | id + t", unit="id", **options)
    assert np.isnan([results.att, results.se, *results.conf_int]).all()
    assert "nan" in results.summary()


@pytest.mark.parametrize(
    "estimator", [dd.TwoWayFixedEffects, dd.MultiPeriodDiD, dd.SunAbraham, dd.BaconDecomposition]
)
def test_a_covariate_that_reproduces_the_treatment(df, estimator):
    with refused("cannot be identified", "[copy]"):
        estimator(**ROLES, covariates=["xt", "copy"], rank_deficient_action="silent").fit(
            df.assign(copy=3 * df.d + df.xt + df.t)
        )


def test_effects_that_reproduce_a_dropped_one_are_not_identified(df):
    """Without controls in the reference period, each effect is known only up to one constant."""
    df = df[(df.g == 4) | ((df.g == 0) & (df.t != 3))]
    with warned("-3, -2, 0, 1, 2", "not identified"):
        results = dd.MultiPeriodDiD(**ROLES).fit(df).results_
    assert results.aggregate("event_study").estimate.drop(-1).isna().all()


def test_powers_of_a_year_keep_their_digits(df):
    df = df.assign(k=(df.id * df.t) % 31)
    expected = regress(df, "y ~ d + k + I(k**2) | t", cluster="state")
    results = regress(df.assign(k=df.k + 100_000), "y ~ d + k + I(k**2) | t", cluster="state")
    for get in (lambda r: r.coefficients.estimate, lambda r: r.coefficients.se):
        assert_allclose(get(results).drop("k"), get(expected).drop("k"), rtol=1e-9)
    slope = results.coefficients.contrast({"k": 1, "I(k ** 2)": 200_000})
    assert (slope.estimate, slope.se) == pytest.approx(tuple(expected.coefficients.to_frame().loc["k"][:2]))


def test_a_covariate_that_is_mostly_a_period_effect(df):
    expected = regress(df, "y ~ d + xt | id + t")
    results = regress(df.assign(xt=df.xt + 2e4 * df.t), "y ~ d + xt | id + t")
    assert_allclose(results.coefficients.to_frame(), expected.coefficients.to_frame(), rtol=1e-8, atol=1e-12)


def test_singletons_go_until_none_is_left(df):
    """Unit 1 keeps two rows, of which one is alone in its shop."""
    df = df[(df.id > 1) | (df.t < 3)].assign(
        shop=lambda rows: np.where(rows.index == 0, -1, (rows.id + rows.t) % 9)
    )
    with warned("2 singletons", "[shop]"):
        results = regress(df, "y ~ d | id + shop", unit="id")
    kept = regress(df, "y ~ d | id + shop", unit="id", drop_singletons=False)
    assert (kept.n_obs - results.n_obs, kept.n_clusters - results.n_clusters) == (2, 1)
    assert kept.att == pytest.approx(results.att)
    with refused("Every row is alone", "[id^t]"):
        regress(df, "y ~ d | id^t")


def test_a_covariate_that_demeaning_leaves_as_rounding_error(df):
    df = df.assign(age=20 + df.id % 41, shop=(df.id * df.t) % 50)
    with warned("collinear", "[age]"):
        results = regress(df, "y ~ d + age | id + shop", weights="wt")
    assert results.se == pytest.approx(regress(df, "y ~ d | id + shop", weights="wt").se)
