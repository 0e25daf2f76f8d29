"""Pickles from every stored format still open, and give the numbers that they gave when they were made.

To add a format, run `python -m tests.test_stored NUMBER` with the oldest supported dependencies.
"""

import json
import pickle
import sys
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import diffdiff as dd
from tests.helpers import estimator, simulate

STORED = Path(__file__).parent / "stored"


def numbers(stored):
    found = []
    for fitted in stored["estimators"]:
        r = fitted.results_
        found += [r.att, r.se, *r.conf_int, r.n_obs, len(r.notes), r.pretrend_test.statistic]
        for effects in (r.group_time, *map(r.aggregate, ("event_study", "group", "calendar"))):
            found += [*effects.estimate, *effects.se, effects.overall.se, effects.vcov.to_numpy().sum()]
    found += [*stored["effects"].se, stored["effects"].overall.estimate]
    return np.array(found, dtype=float)


@pytest.mark.parametrize("version", [1])
def test_opens_whole(version):
    stored = pickle.loads((STORED / f"{version}.pickle").read_bytes())
    assert_allclose(
        numbers(stored), json.loads((STORED / f"{version}.json").read_text()), rtol=1e-10, atol=1e-14
    )
    for fitted in stored["estimators"]:
        assert "ATT" in fitted.summary()
        assert fitted.results_.group_time.band.notna().any(axis=None)
        att = fitted.results_.att
        assert fitted.fit(simulate().drop(0)).results_.att == pytest.approx(att)


if __name__ == "__main__":
    choices = [{"panel": False, "unit": None}, {"covariates": ["x"], "n_bootstrap": 19, "random_state": 0}]
    objects = {
        "estimators": [estimator(**options).fit(simulate().drop(0)) for options in choices],
        "effects": dd.Effects({0: 1.0, 1: 2.0}, np.eye(2)),
    }
    for suffix, content in {
        "json": json.dumps(numbers(objects).tolist()).encode(),
        "pickle": pickle.dumps(objects),
    }.items():
        with (STORED / f"{sys.argv[1]}.{suffix}").open("xb") as file:
            file.write(content)
