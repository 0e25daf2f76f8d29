import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

import diffdiff as dd
from tests.helpers import BY_TREATMENT, ROLES, has_note, refused, simulate, warned

GROUPS = {"first_treat": None, "treated": "treated", "post": "post"}


def estimator(**options):
    return dd.TwoWayFixedEffects(**ROLES | options)


def fit(df, **options):
    return estimator(**options).fit(df).results_


def test_three_ways_to_give_the_treatment(df):
    df = df[df.g.isin([0, 4])]
    fits = [fit(df), fit(df, **BY_TREATMENT), fit(df, **GROUPS)]
    assert_allclose([(each.att, each.se) for each in fits[1:]], [(fits[0].att, fits[0].se)] * 2)
    assert [each.coefficients.estimate.index[0] for each in fits] == ["treatment", "d", "treatment"]
    assert fit(df, **GROUPS, time=None).att == pytest.approx(fits[0].att)
    for options in ({"time": None}, {"post": "post"}, GROUPS | {"post": None}):
        with pytest.raises(ValueError, match=r"`time` is needed|exactly one"):
            fit(df, **options)


def test_the_summary_says_which_r_squared(df):
    within = fit(df)
    assert f"\nWithin R-squared  {within.r_squared:.4f}" in str(within.summary())
    whole = dd.DifferenceInDifferences("y ~ treated*post").fit(df).results_
    assert f"\nR-squared  {whole.r_squared:.4f}" in str(whole.summary())


def test_a_dose(df):
    assert fit(df.assign(d=df.d * -2.5), **BY_TREATMENT).att == pytest.approx(fit(df).att / -2.5)


def test_a_treatment_that_does_not_vary(df):
    for values in (df.treated, df.post, 0):
        with refused("[d]", "does not vary"):
            fit(df.assign(d=values), **BY_TREATMENT, rank_deficient_action="silent")


def test_only_staggered_starts_are_warned_of(df):
    with warned("treated units as controls", "BaconDecomposition", "CallawaySantAnna"):
        fit(df)
    one_start = df[df.g.isin([0, 4])].sample(frac=0.8, random_state=0)
    assert not has_note(fit(one_start, **BY_TREATMENT), "as controls")
    assert has_note(fit(one_start.assign(g=one_start.g.mask(one_start.id < 20, 1))), "as controls")


def test_residuals_are_indexed_like_the_rows_used(df):
    df = df.assign(y=df.y.mask(df.index < 5)).set_index(["id", "t"])
    fitted = estimator().fit(df)
    assert fitted.residuals_.index.equals(df.index[6:]) and fitted.fitted_.index.equals(df.index[6:])
    table = df.y[6:].unstack()
    demeaned = table.sub(table.mean(axis=1), axis=0) - table.mean() + table.mean(axis=None)
    assert_allclose(fitted.residuals_ + fitted.fitted_, demeaned.to_numpy().ravel(), atol=1e-12)


@pytest.mark.parametrize(
    "options", [{}, BY_TREATMENT | {"covariates": ["xt"], "weights": "w", "cluster": "state"}, GROUPS]
)
def test_decompose(df, options):
    parts, results = estimator(**options).decompose(df), fit(df, **options)
    assert (parts.att, parts.se) == pytest.approx((results.att, results.se))
    assert parts.decomposition_error == pytest.approx(0, abs=1e-12)


def test_what_decompose_cannot_follow(df):
    with pytest.raises(ValueError, match="`absorb`"):
        estimator(absorb=["region^t"]).decompose(df)
    assert has_note(estimator(vcov="cr2").decompose(df), "`vcov`")
    with warned("balanced") as caught:
        estimator().decompose(df[1:])
    assert caught[0].filename == __file__


def test_recovery():
    df = dd.datasets.make_staggered(5000, effect=2.0, random_state=0).sample(frac=0.8, random_state=0)
    results = (
        dd.TwoWayFixedEffects(outcome="outcome", unit="unit", time="time", treatment="treatment")
        .fit(df)
        .results_
    )
    assert abs(results.att - 2) < 3 * results.se < 0.1
    assert np.isfinite(results.r_squared)


def test_staggered_starts_in_other_guises(df):
    assert has_note(fit(df, **GROUPS | {"post": "d"}), "as controls")
    assert has_note(fit(df.assign(d=df.d + 1), **BY_TREATMENT), "as controls")


def test_a_late_starter_far_down_the_rows():
    df = simulate(3000)
    assert has_note(fit(df[df.g.isin([0, 4]) | (df.id > 2900)]), "as controls")


def test_residuals_belong_to_the_last_fit_and_survive_a_pickle(df):
    fitted = estimator().fit(df)
    expected = fitted.fitted_
    fitted.fit(changed := df.assign(y=2 * df.y))
    changed["y"] = 0.0
    for each in (pickle.loads(pickle.dumps(fitted)), fitted):
        assert_allclose(each.fitted_, 2 * expected)
        assert each.residuals_.index.equals(df.index)
    assert not hasattr(estimator(), "residuals_")
