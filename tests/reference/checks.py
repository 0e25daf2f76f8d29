"""Read the reference cases, and run one. README.md describes their format."""

import json
from importlib import import_module
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

import diffdiff as dd

HERE = Path(__file__).parent
RTOL, ATOL = 1e-6, 1e-9
TIERS = {
    "solver": "solve the same problem by iterating, on a grid or by numerical integration",
    "monte_carlo": "draw their own random numbers",
}


class Tolerance(NamedTuple):
    rtol: float = RTOL
    atol: float = ATOL
    tier: str = ""
    why: str = ""

    @classmethod
    def of(cls, case, check):
        """A check's own settings take the place of its case's."""
        return cls(**{name: value for name, value in (case | check).items() if name in cls._fields})

    @property
    def is_loosened(self):
        return self.rtol > RTOL or self.atol > ATOL

    def allowed(self, expected):
        return self.atol + self.rtol * np.abs(expected)


def read_cases(folder=HERE):
    files = sorted((folder / "cases").glob("*.json"))
    return [case for file in files for case in json.loads(file.read_text("utf-8"))]


def load(name, folder=HERE):
    if name.startswith("causaldata:"):
        return import_module(name.replace(":", ".")).load_pandas().data
    return pd.read_csv(folder / name, float_precision="round_trip")


def run(case, folder=HERE):
    """Our values and the reference's, for each check. It raises where they disagree."""
    names = {"dd": dd, "np": np, "pd": pd, "df": case.get("data") and load(case["data"], folder)}
    names["r"] = eval(case["fit"], names)
    pairs = []
    for check in case["checks"]:
        actual = eval(check["get"], names)
        if labels := check.get("index"):
            actual = actual.loc[list(map(tuple, labels)) if actual.index.nlevels > 1 else labels]
        actual, expected = np.array(actual, dtype=float), np.array(check["value"], dtype=float)
        tolerance, where = Tolerance.of(case, check), f"{case['id']}: {check['get']}"
        np.testing.assert_equal(actual.shape, expected.shape, where)
        np.testing.assert_allclose(actual, expected, tolerance.rtol, tolerance.atol, err_msg=where)
        pairs.append((actual, expected))
    return pairs
