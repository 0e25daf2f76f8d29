import io
import sys

import pytest

from diffdiff import progress
from tests.helpers import fit


class Terminal(io.StringIO):
    def isatty(self):
        return True


class Notebook(io.StringIO):
    __module__ = "ipykernel.iostream"


@pytest.mark.parametrize(
    ("stream", "delay", "enabled", "shown"),
    [
        (Terminal, 0, True, True),
        (Notebook, 0, True, True),
        (io.StringIO, 0, True, False),
        (Terminal, 0, False, False),
        (Terminal, 3600, True, False),
    ],
)
def test_a_bar_appears_on_long_work_that_someone_watches(df, monkeypatch, stream, delay, enabled, shown):
    monkeypatch.setattr(progress, "DELAY", delay)
    monkeypatch.setattr(sys, "stderr", stream())
    fit(df, covariates=["x"], progress=enabled)
    assert "Propensity scores" in sys.stderr.getvalue() if shown else sys.stderr.getvalue() == ""
