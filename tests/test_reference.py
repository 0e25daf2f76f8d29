"""Every estimator against its reference implementation. tests/reference/README.md describes the cases."""

from pathlib import Path

import pytest

import diffdiff as dd
from tests.reference.checks import HERE, load, read_cases, run

PUBLISHED = Path(__file__).parents[2] / "shared" / "parity"


def collect():
    own = {case["id"]: case for case in read_cases()}
    yield from (pytest.param(HERE, case, id=name) for name, case in own.items())
    if (PUBLISHED / "public").is_dir():
        others = [case for case in read_cases(PUBLISHED) if case["id"] not in own]
        yield from (pytest.param(PUBLISHED, case, id=case["id"]) for case in others)
    else:
        absent = pytest.mark.skip(reason="the published data sets are not beside this checkout")
        yield pytest.param(None, None, id="published", marks=absent)


@pytest.mark.parametrize(("folder", "case"), list(collect()))
def test_case(folder, case):
    assert run(case, folder)


def test_castle_doctrine_as_it_comes():
    estimator = dd.CallawaySantAnna(outcome="l_homicide", unit="sid", time="year", treatment="post")
    results = estimator.fit(load("causaldata:castle")).results_
    assert (round(results.att, 7), round(results.se, 7)) == (0.0194028, 0.0383886)  # R's did 2.5.1
