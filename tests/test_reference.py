"""Every estimator against its reference implementation. tests/reference/README.md describes the cases."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import diffdiff as dd

OWN = Path(__file__).parent / "reference"
PUBLISHED = Path(__file__).parents[2] / "shared" / "parity"


def collect():
    for file in sorted((OWN / "cases").glob("*.json")):
        yield from (pytest.param(OWN, case, id=case["id"]) for case in json.loads(file.read_text()))
        if not (PUBLISHED / "public").is_dir():
            absent = pytest.mark.skip(reason="the published data sets are not beside this checkout")
            yield pytest.param(None, None, id=f"{file.stem}/published", marks=absent)
            continue
        for case in json.loads((PUBLISHED / "cases" / file.name).read_text()):
            if case.get("data") and not case["data"].startswith("simulated/"):
                yield pytest.param(PUBLISHED, case, id=case["id"])


def load(folder, name):
    if name.startswith("causaldata:"):
        return pytest.importorskip(name.replace(":", ".")).load_pandas().data
    return pd.read_csv(folder / name)


@pytest.mark.parametrize(("folder", "case"), list(collect()))
def test_case(folder, case):
    names = {"dd": dd, "np": np, "pd": pd, "df": case.get("data") and load(folder, case["data"])}
    results = eval(case["fit"], names)
    for check in case["checks"]:
        settings = {"rtol": 1e-6, "atol": 1e-9, **case, **check}
        actual = eval(check["get"], {**names, "r": results})
        if labels := check.get("index"):
            actual = actual.loc[list(map(tuple, labels)) if actual.index.nlevels > 1 else labels]
        actual, expected = np.array(actual, dtype=float), np.array(check["value"], dtype=float)
        assert actual.shape == expected.shape, check["get"]
        assert_allclose(actual, expected, settings["rtol"], settings["atol"], err_msg=check["get"])


def test_castle_doctrine_as_it_comes():
    castle = load(None, "causaldata:castle")
    estimator = dd.CallawaySantAnna(outcome="l_homicide", unit="sid", time="year", treatment="post")
    results = estimator.fit(castle).results_
    assert (round(results.att, 7), round(results.se, 7)) == (0.0194028, 0.0383886)  # R's did 2.5.1
