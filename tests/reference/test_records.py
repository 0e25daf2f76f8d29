"""The cases are unchanged, each loosened tolerance is explained, and the parity page describes them.

No reference case is run here. Each guard is followed by changes that it must catch.
"""

import hashlib
import re
import shutil

import pytest

from tests.reference import page
from tests.reference.checks import HERE, TIERS, read_cases, run

BOOTSTRAP = "sdid/block/bootstrap"  # its last check is loosened, and its first is not


@pytest.fixture
def cases():
    return read_cases()


@pytest.fixture
def case(cases):
    return next(case for case in cases if case["id"] == BOOTSTRAP)


@pytest.fixture
def copy(tmp_path):
    return shutil.copytree(HERE, tmp_path / "reference")


def changed_files(folder):
    """Those that differ from SHA256SUMS. Git on Windows may end every line with CR LF."""
    locked = {tuple(line.split()) for line in (folder / "SHA256SUMS").read_text("utf-8").splitlines()}
    found = {
        (
            hashlib.sha256(file.read_bytes().replace(b"\r\n", b"\n")).hexdigest(),
            f"{file.parent.name}/{file.name}",
        )
        for file in (*folder.glob("cases/*.json"), *folder.glob("simulated/*.csv"))
    }
    return {name for _, name in locked ^ found}


def test_cases_and_data_are_locked():
    assert changed_files(HERE) == set()


def test_the_lock_catches_an_edit_a_loss_and_an_addition(copy):
    edited = copy / "cases" / "trop.json"
    edited.write_bytes(edited.read_bytes().replace(b"0.9700015", b"0.9700016"))
    (copy / "simulated" / "trop_tiny.csv").rename(copy / "simulated" / "new.csv")
    assert changed_files(copy) == {"cases/trop.json", "simulated/trop_tiny.csv", "simulated/new.csv"}


def test_the_lock_allows_the_line_ends_of_windows(copy):
    for file in (copy / "SHA256SUMS", *copy.glob("*/*.json"), *copy.glob("*/*.csv")):
        file.write_bytes(re.sub(rb"\r?\n", b"\r\n", file.read_bytes()))
    assert changed_files(copy) == set()


def unexplained(cases):
    return [
        case["id"]
        for case, _, tolerance in page.loosened(cases)
        if tolerance.tier not in TIERS or not tolerance.why.strip()
    ]


def test_every_loosened_tolerance_has_a_tier_and_a_reason(cases):
    assert unexplained(cases) == []


@pytest.mark.parametrize("whole_case", [False, True])
@pytest.mark.parametrize(
    "settings",
    [
        {"rtol": 2e-6},
        {"atol": 2e-9},
        {"rtol": 0.1, "tier": "solver"},
        {"rtol": 0.1, "tier": "solver", "why": " "},
        {"rtol": 0.1, "why": "R stops early"},
        {"rtol": 0.1, "tier": "machine", "why": "R stops early"},
    ],
)
def test_an_unexplained_tolerance_is_caught(cases, case, settings, whole_case):
    (case if whole_case else case["checks"][0]).update(settings)
    assert set(unexplained(cases)) == {BOOTSTRAP}


def page_describes(cases):
    """Whether the page is the one that these cases give, but for its measured figures."""
    pattern = re.escape(page.render(cases)).replace(re.escape(page.UNMEASURED), r"[^|\n]*")
    return re.fullmatch(pattern, page.PAGE.read_text("utf-8")) is not None


def test_the_page_is_current(cases):
    assert page_describes(cases), "run python -m tests.reference.page"


@pytest.mark.parametrize(
    "change",
    [
        lambda cases, case: cases.remove(case),
        lambda cases, case: case["checks"].pop(0),
        lambda cases, case: case.update(reference="R synthdid 0.1.0"),
        lambda cases, case: case["checks"][-1].update(rtol=0.13),
        lambda cases, case: case["checks"][-1].update(tier="solver"),
        lambda cases, case: case["checks"][-1].update(why="another reason"),
    ],
    ids=["case", "check", "version", "tolerance", "tier", "reason"],
)
def test_a_stale_page_is_caught(cases, case, change):
    change(cases, case)
    assert not page_describes(cases)


def made_up(*checks):
    return {"id": "made/up", "fit": "dd.Effects({0: 2.0}, [[0.25]])", "reference": "", "checks": list(checks)}


@pytest.mark.parametrize("value", [2.00001, None, [2.0]])
def test_a_case_that_disagrees_raises(value):
    with pytest.raises(AssertionError, match="made/up"):
        run(made_up({"get": "r.overall.estimate", "value": value}))


def test_the_gaps_and_margins_of_known_differences():
    case = made_up(
        {"get": "[r.overall.estimate, r.overall.se]", "value": [2 + 4e-7, 0.5 - 2e-8]},
        {"get": "r.se", "value": [0.4], "rtol": 0.5, "atol": 0.1, "tier": "monte_carlo", "why": "draws"},
        {"get": "r.overall.t_stat", "value": 4.04, "rtol": 0, "atol": 0.2, "tier": "solver", "why": "a grid"},
    )
    text = page.render([case], {"made/up": run(case)})
    assert "| `Effects` | closed form | 1 | 2e-7 | 4e-8 (0.2) | 0.01 |" in text
    assert "| up: `se` | 0.5, 0.1 | 0.1 | 3 | `monte_carlo` | draws |" in text
    assert "| up: `overall.t_stat` | 0, 0.2 | 0.04 | 5 | `solver` | a grid |" in text
