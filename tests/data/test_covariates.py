import numpy as np
import pandas as pd
import pytest

from tests.helpers import assert_same, fit, has_note, refused, warned


@pytest.mark.parametrize(
    "covariates",
    [
        ["x", "region"],
        ["x", "backwards"],
        "~ x + region",
        "x + C(code)",
        "~ center(x) + C(backwards)",
        "~ `a b` + region",
    ],
)
def test_categories_are_their_dummies(df, covariates):
    df = df.assign(
        south=df.region == "south",
        west=df.region == "west",
        backwards=pd.Categorical(df.region, ["unused", "west", "south", "north"]),
        code=df.region.map({"north": 10, "south": 2, "west": 7}),
        **{"a b": df.x},
    )
    assert_same(fit(df, covariates=covariates), fit(df, covariates=["x", "south", "west"]))


def test_a_formula_computes_its_terms(df):
    expected = fit(df.assign(a=df.x**2, b=df.x * df.w), covariates=["x", "a", "b"])
    assert_same(fit(df, covariates="~ x + I(x**2) + x:w"), expected)


@pytest.mark.parametrize("covariates", [[], "~ 1"])
def test_ways_to_give_none(df, covariates):
    assert_same(fit(df, covariates=covariates), fit(df))


def test_gaps_that_a_formula_makes(df):
    with warned("Dropped 6 rows", "infinite"):
        results = fit(df.assign(w=df.w.mask(df.id == 1, 0)), covariates="~ np.log(w)")
    assert_same(results, fit(df[df.id > 1], covariates="~ np.log(w)"))


@pytest.mark.parametrize("formula", ["y ~ x", "~ x - 1", "~ x +* (", "~ x | region"])
def test_formulas_that_cannot_apply(df, formula):
    with pytest.raises(ValueError, match="`covariates`"):
        fit(df, covariates=formula)


def test_a_misspelt_name_in_a_formula(df):
    with refused("[regoin]", "[region]"):
        fit(df, covariates="~ x + C(regoin)")


@pytest.mark.parametrize("panel", [True, False])
def test_redundant_columns_are_dropped_by_name(df, panel, recwarn):
    df, options = (
        df.assign(twice=2 * df.x + 1, flat=np.pi),
        {"covariates": ["x", "twice", "flat"], "panel": panel},
    )
    quiet = fit(df, rank_deficient_action="silent", **options)
    assert has_note(quiet, "[twice]", "[flat]")
    assert not has_note(quiet, "[x]")
    assert len(recwarn) == 0
    assert_same(quiet, fit(df, covariates=["x"], panel=panel))
    with warned("[twice]", "[flat]"):
        fit(df, **options)
    with refused("[twice]", "[flat]"):
        fit(df, rank_deficient_action="error", **options)


def test_a_column_as_both_categories_and_a_number(df):
    df = df.assign(n=df.id % 3, product=df.id % 3 * df.x)
    assert_same(fit(df, covariates="~ C(n) + n:x"), fit(df, covariates="~ C(n) + product"))


def test_infinity_is_not_a_category(df):
    with refused("[n]", "infinite"):
        fit(df.assign(n=np.where(df.id % 3, 1, np.inf)), covariates="~ C(n)", missing="raise")


def test_rounding_error_is_not_a_covariate(df):
    with warned("constant", "[one]"):
        assert_same(fit(df.assign(one=(df.x + 1) - df.x), covariates=["one"]), fit(df))


@pytest.mark.parametrize("panel", [True, False])
def test_powers_of_a_year(df, panel):
    formula, df = "~ k + I(k**2) + I(k**3)", df.assign(k=df.id % 31)
    assert_same(
        fit(df.assign(k=df.k + 1990), covariates=formula, panel=panel),
        fit(df, covariates=formula, panel=panel),
    )


def test_a_covariate_whose_level_moves_between_periods(df):
    assert_same(fit(df.assign(x=df.x + 1e6 * df.t), covariates=["x"]), fit(df, covariates=["x"]))
