"""What holds for every estimator: one interface, and one way of reading users' data."""

import dataclasses
import doctest
import inspect
import json
import pickle
import sys
import warnings
from functools import cache

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose
from sklearn.base import BaseEstimator, clone
from sklearn.exceptions import NotFittedError
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import FunctionTransformer

import diffdiff as dd
from tests.helpers import (
    counts,
    documented_parameters,
    has_note,
    refused,
    saying,
    simulate,
    warned,
)
from tests.registry import DIAGNOSTICS, ESTIMATORS, HETEROGENEITY, each
from tests.same_data import MONTHS, SAME, periods_as


def assert_same(results, expected, scale=1.0):
    assert_allclose(
        np.array([results.att, results.se]) / scale, [expected.att, expected.se], 1e-8, equal_nan=False
    )
    assert counts(results) == counts(expected)


def test_every_estimator_has_an_entry():
    public = [getattr(dd, name) for name in dd.__all__]
    assert {each for each in public if inspect.isclass(each) and issubclass(each, BaseEstimator)} == {
        *ESTIMATORS,
        *DIAGNOSTICS,
        *HETEROGENEITY,
    }


# The interface


@each()
def test_parameters_are_keyword_only_and_documented(entry):
    parameters = inspect.signature(entry.cls).parameters
    assert documented_parameters(entry.cls) == sorted(parameters)
    assert {name for name, each in parameters.items() if each.kind != each.KEYWORD_ONLY} <= {"formula"}
    assert {"missing", "rank_deficient_action", "alpha", "random_state", "n_jobs", "progress"} <= set(
        parameters
    )
    failed, attempted = doctest.testmod(sys.modules[entry.cls.__module__])
    assert (failed, attempted > 0) == (0, True)


@each()
def test_parameters_are_stored_as_given_and_checked_in_fit(df, entry):
    for name in entry.make().get_params():
        wrong = entry.make(**{name: (value := {1.5})})
        assert wrong.get_params()[name] is value
        with pytest.raises(ValueError, match=f"`{name}` must be"):
            wrong.fit(df)


@each()
def test_a_role_passed_to_fit_or_left_out(df, entry):
    with pytest.raises(TypeError, match=saying("`cluster`", "constructor")):
        entry.make().fit(df, cluster="state")
    with pytest.raises(TypeError, match=saying("`outcome`", "constructor")):
        entry.make().fit(df, df.y)
    with pytest.raises(ValueError, match="`outcome`"):
        entry.fit(df, outcome=None)


@each()
def test_scikit_learn(df, entry):
    fitted = entry.make().fit(df)
    results = fitted.results_
    assert not hasattr(clone(fitted), "results_")
    assert_same(fitted.fit(df).results_, results)
    assert_same(clone(fitted).set_params(weights="w").fit(df).results_, entry.fit(df, weights="w"))
    double = FunctionTransformer(lambda frame: frame.assign(y=2 * frame.y))
    assert_same(Pipeline([("prep", double), ("did", entry.make())]).fit(df)[-1].results_, results, scale=2)
    assert pickle.loads(pickle.dumps(fitted)).summary() == results.summary()
    assert repr(fitted).startswith(f"{entry.cls.__name__}(")


@each()
def test_a_failed_fit_leaves_nothing_of_an_earlier_one(df, entry):
    fitted = entry.make().fit(df)
    with refused("[y]"):
        fitted.fit(df.drop(columns="y"))
    with pytest.raises(NotFittedError):
        fitted.summary()


@each()
def test_results(df, entry):
    before = df.copy()
    fitted = entry.make(alpha=0.1, cluster="state").fit(df)
    results = fitted.results_
    assert df.equals(before)
    with pytest.raises(dataclasses.FrozenInstanceError):
        results.att = 0
    plain = json.loads(json.dumps(results.to_dict()))
    for name in (
        "att",
        "se",
        "t_stat",
        "p_value",
        "conf_int",
        "df",
        "n_obs",
        "n_units",
        "n_clusters",
        "notes",
    ):
        assert np.array_equal(plain[name], getattr(results, name))
    assert results.t_stat == results.att / results.se
    assert 1.64 < (results.conf_int[1] - results.att) / results.se < 1.69
    assert isinstance(results.to_frame(), pd.DataFrame)
    assert "90% interval" in repr(results)
    assert len(fitted.plot().lines) > 1
    pyplot.close("all")


@each(unless="has no scores")  # those have a weight or an effect for each unit
def test_results_hold_no_copy_of_the_data(entry):
    small, large = (len(pickle.dumps(entry.fit(simulate(n)))) for n in (1_000, 8_000))
    assert large < 1.2 * small


@each()
def test_warnings_point_at_the_caller_and_are_notes(df, entry):
    with pytest.warns(dd.DiDWarning) as caught:
        results = entry.make(cluster="region").fit(df.assign(y=df.y.drop(0))).results_
    assert len(caught) >= 2
    assert all(str(each.message) in results.notes and each.filename == __file__ for each in caught)


@each(takes="first_treat", unless="has no scores")
def test_event_studies(df, entry):
    if entry.takes("eligible"):
        df = df.assign(y=df.y + 2 * df.d * df.eligible)
    options = {"parallel_trends": "post"} if entry.takes("parallel_trends") else {}  # "all" has no leads
    options |= {"control_group": "never_treated"} if entry.takes("fixed_effects") else {}
    if hasattr(results := entry.fit(df, **options), "aggregate"):
        study = results.aggregate("event_study")
        is_reference = "has no reference period" not in entry.exceptions
        assert (study.estimate[-1] == 0, np.isnan(study.se[-1])) == (is_reference, is_reference)
        assert (study.band["lower"].dropna() <= study.conf_int["lower"].dropna()).all()
        assert study.contrast({0: 1}).se == pytest.approx(np.sqrt(study.vcov.loc[0, 0]))
        assert study.wald_test().p_value < 0.001
        assert (results.pretrend_test.p_value > 0.001) != ("has no pre-trend test" in entry.exceptions)
        assert results.aggregate("event_study", min_e=-1, max_e=0).estimate.equals(study.estimate[[-1, 0]])
    else:
        assert not hasattr(results, "pretrend_test")


@each(takes="n_bootstrap")
def test_draws_depend_on_the_seed_alone(df, entry, monkeypatch):
    options = {"n_bootstrap": entry.roles.get("n_bootstrap", 49), "cluster": "state", "random_state": 0}

    def drawn(results):
        if "draws for the band alone" not in entry.exceptions:
            return results.conf_int
        assert results.se == pytest.approx(entry.fit(df, cluster="state").se)
        return tuple(results.aggregate("event_study").band.loc[0])

    expected = drawn(entry.fit(df, **options))
    assert drawn(entry.fit(df, **options | {"random_state": 1})) != expected
    monkeypatch.setattr("diffdiff.data.reshape.CHUNK_ROWS", 200)
    assert_allclose(drawn(entry.fit(df.sample(frac=1, random_state=0), **options, n_jobs=2)), expected, 1e-8)


@each()
def test_names_stay_text_in_a_notebook(df, entry):
    page = entry.fit(
        df.rename(columns={"y": "<b>y", "state": "<i>"}), outcome="<b>y", cluster="<i>"
    )._repr_html_()
    assert ("&lt;b&gt;y" in page, "<b>y" in page, "<i>" in page) == (True, False, False)


# Data that give the same answer


@cache
def on_clean_data(entry):
    return entry.fit(simulate(), cluster="state", weights="w")


@each()
@pytest.mark.parametrize("change", SAME)
def test_same(df, entry, change):
    assert_same(entry.fit(SAME[change](df), cluster="state", weights="w"), on_clean_data(entry))


@each()
def test_scale_and_fixed_effects(df, entry):
    assert_same(entry.fit(df.assign(y=df.y * 1e-9)), entry.fit(df), scale=1e-9)
    if "measures noise with the trend" in entry.exceptions:
        return  # their own tests fix the penalties
    assert entry.fit(df.assign(y=df.y + 1e4 * np.sin(df.id) + 1e3 * df.t**2)).att == pytest.approx(
        entry.fit(df).att, rel=1e-8
    )


@each()
def test_odd_names_are_never_parsed(df, entry):
    df = entry.with_usable_covariates(df)
    names = {
        "y": "log(pay) $",
        "id": "a^b",
        "w": "Intercept",
        "state": "état | 1",
        "t": "time",
        "xt": "x + tips",
    }
    options = {"weights": "w", "cluster": "state"} | (
        {"covariates": ["xt"]} if entry.takes("covariates") else {}
    )
    renamed = {
        role: [names[name[0]]] if isinstance(name, list) else names.get(name, name)
        for role, name in (entry.roles | options).items()
    }
    assert_same(entry.fit(df.rename(columns=names), **renamed), entry.fit(df, **options))


@each()
def test_ways_to_name_the_cluster(df, entry):
    assert_same(entry.fit(df, cluster="id"), entry.fit(df))
    assert_same(entry.fit(df, cluster=["state"]), entry.fit(df, cluster="state"))


@each(takes="covariates")
def test_covariates(df, entry):
    df = entry.with_usable_covariates(df.assign(kind=np.array(["b", "a", "c"])[(df.id * df.t) % 3]))
    expected = entry.fit(df.assign(b=df.kind == "b", c=df.kind == "c"), covariates=["xt", "b", "c"])
    assert_same(entry.fit(df.assign(xt=1e12 + 1e9 * df.xt), covariates=["xt", "kind"]), expected)
    assert_same(entry.fit(df, covariates="~ xt + C(kind)"), expected)


@each(takes="covariates")
def test_redundant_covariates(df, entry):
    df = entry.with_usable_covariates(df)
    df, options = df.assign(twice=2 * df.xt + 1, flat=np.pi), {"covariates": ["xt", "twice", "flat"]}
    with warned("[twice]", "[flat]"):
        assert_same(entry.fit(df, **options), entry.fit(df, covariates=["xt"]))
    with refused("[twice]"):
        entry.fit(df, **options, rank_deficient_action="error")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        assert has_note(entry.fit(df, **options, rank_deficient_action="silent"), "[twice]")
    assert not any("twice" in str(each.message) for each in caught)


@each(takes="treatment", uses="first_treat")
def test_treatment_in_place_of_first_treat(df, entry):
    expected = entry.fit(df)
    assert_same(entry.fit(df.assign(t=df.t - 3), **entry.by_treatment), expected)
    results = entry.fit(df.assign(d=df.d.map({0: "No", 1: "YES"})), **entry.by_treatment)
    assert_same(results, expected)
    assert has_note(results, "[d]", "YES")
    with pytest.raises(ValueError, match="exactly one"):
        entry.fit(df, treatment="d")


@each(uses="first_treat")
def test_adoption_outside_the_sample(df, entry):
    late = entry.fit(df.assign(g=df.g.mask((df.g == 0) & (df.id % 2 == 0), 2030)))
    assert_same(late, entry.fit(df))
    assert has_note(late, "2030", "after the last period")
    always = entry.fit(df.assign(g=df.g.mask(df.id <= 10, 1)))
    if "keeps the always treated" in entry.exceptions:
        assert always.n_units == 160
    else:
        assert_same(always, entry.fit(df[df.id > 10]))
        assert has_note(always, "Dropped", "10 units")


@each()
@pytest.mark.parametrize(("column", "value"), [("y", np.nan), ("y", -np.inf), ("state", np.nan), ("w", 0)])
def test_rows_that_cannot_be_used(df, entry, column, value):
    options, gone = {"cluster": "state", "weights": "w"}, (df.id == 1) | (df.index == 50)
    holed = df.assign(**{column: df[column].astype(float).mask(gone, value)})
    is_kept = column == "y" and "keeps rows without an outcome" in entry.exceptions
    holed = holed.assign(d=holed.d.mask(gone)) if is_kept else holed
    with warned("dropped 7 with neither" if is_kept else "Dropped 7 rows", f"[{column}]"):
        assert_same(entry.fit(holed, **options), entry.fit(df[~gone], **options))
    if column != "w":
        with refused(f"[{column}]"):
            entry.fit(holed, **options, missing="raise")


# Data that are refused


@each()
@pytest.mark.parametrize(
    ("change", "parts"),
    [
        (lambda df: df.rename(columns={"y": "yy"}), ["[y]", "[yy]"]),
        (lambda df: df.rename(columns={"xt": "y"}), ["Two columns", "[y]"]),
        (lambda df: df.assign(y=df.y.astype(object).mask(df.index == 3, "n/a")), ["[y]", "n/a"]),
        (lambda df: df.assign(w=df.w.mask(df.id == 3, -1)), ["[w]", "negative"]),
        (lambda df: df.assign(w=df.w.mask(df.id == 3, np.inf)), ["[w]", "infinite"]),
        (lambda df: df[:0], ["no rows"]),
    ],
)
def test_bad_values(df, entry, change, parts):
    with refused(*parts):
        entry.fit(change(df), weights="w")


@each(uses="first_treat")
@pytest.mark.parametrize(
    ("change", "parts"),
    [
        (lambda df: df.assign(t="wave " + df.t.astype(str)), ["[t]", "wave"]),
        (lambda df: df.assign(g=df.g * df.d), ["[g]", "changes within"]),
        (lambda df: df.assign(t=df.t + 2000, g=df.treated), ["[g]", "no unit adopts"]),
        (lambda df: df.assign(t=df.t - 2), ["[g]", "holds 0"]),
        (lambda df: periods_as(MONTHS)(df).assign(t=df.t), ["[g]", "dates", "numbers"]),
    ],
)
def test_bad_timing(df, entry, change, parts):
    with refused(*parts):
        entry.fit(change(df))


@each(takes="treatment", uses="first_treat")
def test_a_treatment_that_is_unclear_or_switches_off(df, entry):
    with refused("[d]", "'A'", "'B'"):
        entry.fit(df.assign(d=df.d.map({0: "A", 1: "B"})), **entry.by_treatment)
    df = df.assign(d=df.d * (df.t != 5))
    if "may switch off" in entry.exceptions:
        assert entry.fit(df, **entry.by_treatment).se > 0
    else:
        with refused("[d]", "stays on"):
            entry.fit(df, **entry.by_treatment)


@each()
def test_two_rows_for_a_unit_and_period(df, entry):
    df = pd.concat([df, df[:1]])
    if "takes repeated rows" in entry.exceptions:
        assert entry.fit(df).n_obs == len(df)
    else:
        with refused("[id]", "(1, 1)", "panel=False"):
            entry.fit(df)


@each(takes="treated")
def test_treated_and_post(df, entry):
    roles = {"treated": "treated", "post": "post"} | (
        {"first_treat": None} if "first_treat" in entry.roles else {}
    )
    expected = entry.fit(df, **roles)
    for early, late in [(2020, 2021), (pd.Timestamp("2020-12-31"), pd.Timestamp("2021-01-31")), (-1, 0)]:
        with warned("[post]", "The later"):
            assert_same(entry.fit(df.assign(post=df.post.map({0: early, 1: late})), **roles), expected)
    assert_same(entry.fit(df.assign(treated=df.treated.map({0: "false", 1: "True"})), **roles), expected)
    for column, values in [("treated", df.treated + 1), ("post", df.t), ("post", 1), ("post", df.region)]:
        with refused(f"[{column}]"):
            entry.fit(df.assign(**{column: values}), **roles)
