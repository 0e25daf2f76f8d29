"""The estimator is a real scikit-learn estimator, and its results are plain and final."""

import dataclasses
import inspect
import json
import pickle
import re
import subprocess
import sys

import numpy as np
import pytest
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import FunctionTransformer

import diffdiff as dd
from tests.helpers import assert_same, estimator, fit, refused, saying

WRONG = {
    "outcome": None,
    "covariates": 3.5,
    "method": "aipw",
    "control_group": "notyettreated",
    "base_period": "first",
    "anticipation": -1,
    "panel": "no",
    "unbalanced": True,
    "n_bootstrap": 1,
    "bootstrap_weights": "normal",
    "missing": "ignore",
    "rank_deficient_action": "drop",
    "alpha": 5,
    "random_state": "seed",
    "n_jobs": 0,
}


@pytest.mark.parametrize("name", WRONG)
def test_parameters_are_stored_as_given_and_checked_in_fit(df, name):
    wrong = estimator(**{name: WRONG[name]})
    assert wrong.get_params()[name] is WRONG[name]
    with pytest.raises(ValueError, match=f"`{name}` must be"):
        wrong.fit(df)


def test_every_parameter_is_keyword_only_and_documented():
    documented = ", ".join(re.findall(r"^(\w[\w, ]*) : ", inspect.getdoc(dd.CallawaySantAnna), re.M)).split(
        ", "
    )
    parameters = inspect.signature(dd.CallawaySantAnna).parameters
    assert set(documented) == {*parameters, "results_"}
    assert {each.kind for each in parameters.values()} == {inspect.Parameter.KEYWORD_ONLY}


def test_a_role_passed_to_fit(df):
    with pytest.raises(TypeError, match=saying("`cluster`", "constructor")):
        estimator().fit(df, cluster="state")
    with pytest.raises(TypeError, match=saying("`outcome`", "constructor")):
        estimator().fit(df, df.y)


def test_clone_set_params_and_a_second_fit(df):
    first = estimator(covariates=["x"], n_bootstrap=49, random_state=0).fit(df)
    results = first.results_
    assert not hasattr(clone(first), "results_")
    assert_same(first.fit(df).results_, results)
    assert_same(clone(first).set_params(n_bootstrap=0).fit(df).results_, fit(df, covariates=["x"]))


def test_a_failed_fit_leaves_no_old_results(df):
    fitted = estimator().fit(df)
    with refused("[y]"):
        fitted.fit(df.drop(columns="y"))
    with pytest.raises(NotFittedError):
        fitted.summary()


def test_pipeline(df):
    double = FunctionTransformer(lambda frame: frame.assign(y=2 * frame.y))
    pipeline = Pipeline([("prep", double), ("did", estimator())]).fit(df)
    assert_same(pipeline[-1].results_, fit(df), scale=2)


def test_pickle(df):
    fitted = estimator(covariates="~ x", n_bootstrap=49).fit(df)
    copy = pickle.loads(pickle.dumps(fitted))
    assert copy.summary() == fitted.summary()
    assert copy.results_.group_time.band.equals(fitted.results_.group_time.band)


def test_results_are_frozen_and_convert_to_plain_values(df):
    results = fit(df)
    with pytest.raises(dataclasses.FrozenInstanceError):
        results.att = 0
    plain = json.loads(json.dumps(results.to_dict()))
    assert (plain["att"], plain["df"], plain["n_units"], plain["notes"]) == (results.att, np.inf, 160, [])
    assert tuple(results.to_frame().loc["att", ["lower", "upper"]]) == results.conf_int


def test_each_warning_points_at_the_caller_and_is_a_note(df):
    with pytest.warns(dd.DiDWarning) as caught:
        results = estimator(cluster="region").fit(df.assign(y=df.y.drop(0))).results_
    assert len(caught) == 3
    assert all(str(each.message) in results.notes and each.filename == __file__ for each in caught)


def test_heavy_libraries_wait_for_their_first_use():
    code = "import sys, diffdiff; print({'matplotlib', 'formulaic', 'tqdm'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


def test_numpy_scalars_as_parameters(df):
    options = {
        "anticipation": 1,
        "panel": True,
        "n_bootstrap": 49,
        "alpha": 0.1,
        "random_state": 3,
        "n_jobs": 2,
    }
    as_numpy = {name: np.array(value)[()] for name, value in options.items()}
    assert fit(df, **as_numpy).summary() == fit(df, **options).summary()
