import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from matplotlib import pyplot

import diffdiff as dd
from tests.helpers import ROLES, refused, simulate, warned


def fit(df, **options):
    return dd.BaconDecomposition(**ROLES | options).fit(df).results_


def two_way(df, **options):
    return dd.TwoWayFixedEffects(**ROLES | options).fit(df).results_


@given(
    starts=st.lists(st.sampled_from([0, 1, 2, 2.5, 3, 5, 6, 9]), min_size=3, max_size=3),
    covariates=st.sampled_from([None, ["xt"], ["xt", "by_group"], ["by_group"], ["x"]]),
    weights=st.sampled_from([None, "w"]),
    always_treated=st.sampled_from(["separate", "pool"]),
)
def test_the_parts_add_up_to_the_coefficient(starts, covariates, weights, always_treated):
    df = simulate(40)
    df = df.assign(g=np.array([4, 0, *starts])[df.id % 5])
    df = df.assign(by_group=np.sin(df.g * df.t))
    results = fit(df, covariates=covariates, weights=weights, always_treated=always_treated)
    expected = two_way(df, covariates=covariates, weights=weights)
    assert (results.att, results.se, results.att_all_rows) == pytest.approx(
        (expected.att, expected.se, expected.att)
    )
    parts = results.comparisons
    within = results.within_weight * results.within_estimate if results.within_weight else 0
    assert (parts.weight * parts.estimate).sum() + within == pytest.approx(expected.att, abs=1e-10)
    assert results.by_type.weight.sum() + results.within_weight == pytest.approx(1)
    assert results.decomposition_error == pytest.approx(0, abs=1e-10)
    assert results.n_always_treated == 8 * starts.count(1)


def test_each_comparison_is_a_regression_on_its_window(df):
    estimates = fit(df).comparisons.estimate
    assert estimates[4, "never"] == pytest.approx(two_way(df[df.g.isin([0, 4])]).att)
    assert estimates[3, 6] == pytest.approx(two_way(df[df.g.isin([3, 6]) & (df.t < 6)]).att)
    assert estimates[6, 3] == pytest.approx(two_way(df[df.g.isin([3, 6]) & (df.t >= 3)]).att)


def test_a_pair_with_no_weight_has_no_estimate(df):
    results = fit(df.assign(g=df.g.replace(6, 1)), covariates=["x"])
    assert results.comparisons.loc[("always", "never")].tolist() == [
        "always_vs_never",
        pytest.approx(np.nan, nan_ok=True),
        0,
    ]
    assert np.isnan(results.within_estimate) and results.within_weight == 0


def test_an_unbalanced_panel(df):
    ragged = df[(df.id > 5) | (df.t != 2)]
    with warned("Dropped 5 of 160 units", "`att_all_rows`"):
        results = fit(ragged)
    assert (results.att, results.att_all_rows) == pytest.approx(
        (two_way(df[df.id > 5]).att, two_way(ragged).att)
    )
    with refused("[id]", "every period"):
        fit(df[df.t != df.id % 6 + 1])
    with refused("[g]", "nothing to compare"):
        fit(df[(df.g == 0) | (df.t != 2)])


def test_pooling_warns(df):
    with warned("always-treated"):
        results = fit(df.assign(g=df.g.replace(6, 1)), always_treated="pool")
    assert "always" not in results.comparisons.index.get_level_values("control")
    assert "already treated" in fit(df).summary() and "already treated" not in results.summary()


def test_weights_must_be_constant(df):
    with refused("[wt]", "changes within"):
        fit(df, weights="wt")


def test_it_finds_the_comparisons_that_are_biased():
    df = dd.datasets.make_staggered(effect=1, growth=1, noise=0, random_state=0)
    results = fit(df, outcome="outcome", unit="unit", time="time", first_treat="first_treat")
    parts = results.comparisons
    assert parts.estimate[8, "never"] == pytest.approx(2)
    assert (parts.estimate[parts.type == "later_vs_earlier"] < 1).all()
    assert (parts.estimate[parts.type != "later_vs_earlier"] >= 1).all()


def test_the_plot_marks_each_comparison_by_its_type(df):
    results = fit(df, covariates=["xt"])
    lines = {line.get_label(): line for line in results.plot().lines}
    pyplot.close("all")
    never = results.comparisons.query("type == 'treated_vs_never'")
    assert (
        lines["Treated vs never"].get_xydata().tolist() == never[["weight", "estimate"]].to_numpy().tolist()
    )
    assert lines["Within groups"].get_xydata().tolist() == [[results.within_weight, results.within_estimate]]
    assert lines["Two-way fixed effects"].get_ydata()[0] == results.att
