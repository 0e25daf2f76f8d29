"""The manual's examples run, print what they claim to, and link to files that exist."""

import re
import runpy
from pathlib import Path

import pytest
from matplotlib import pyplot

from tests.engines.conftest import require

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    pyplot.close("all")


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(encoding="utf-8"), re.S)


@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page, "python")], ids=lambda page: page.name
)
def test_examples(page, capsys):
    if page.name == "large-data.md":
        require("duckdb", "duckdb")
    exec("\n".join(blocks(page, "python")), {})
    printed = capsys.readouterr().out
    assert printed
    assert [text for text in blocks(page, "text") if text not in printed] == []


def test_links():
    links = [
        (page, link) for page in PAGES for link in re.findall(r"\]\(([^):#]+)[)#]", page.read_text("utf-8"))
    ]
    assert links
    assert [link for page, link in links if not (page.parent / link).exists()] == []


def test_the_demo(capsys):
    pytest.importorskip("causaldata")
    runpy.run_path(str(ROOT / "examples" / "castle.py"))
    assert "0.0194      0.0384" in capsys.readouterr().out
    assert Path("castle_event_study.png").read_bytes().startswith(b"\x89PNG")
    assert '"estimate">0.019<' in Path("castle_report.html").read_text("utf-8")
