"""What surrounds a method: the rules for parameters, plain results, and light imports."""

import json
import pickle
import subprocess
import sys

import numpy as np
import pytest

from tests.helpers import estimator, fit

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


def test_a_bootstrap_survives_a_pickle(df):
    results = fit(df, covariates="~ x", n_bootstrap=49)
    assert pickle.loads(pickle.dumps(results)).group_time.band.equals(results.group_time.band)


def test_results_convert_to_plain_values(df):
    results = fit(df)
    plain = json.loads(json.dumps(results.to_dict()))
    assert (plain["att"], plain["df"], plain["n_units"], plain["notes"]) == (results.att, np.inf, 160, [])
    assert tuple(results.to_frame().loc["att", ["lower", "upper"]]) == results.conf_int


def test_heavy_libraries_wait_for_their_first_use():
    heavy = {"matplotlib", "numba", "formulaic", "tqdm", "duckdb", "dask", "pyspark"}
    code = f"import sys, diffdiff; print({heavy} & set(sys.modules))"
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
