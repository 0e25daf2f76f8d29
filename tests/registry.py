"""Every estimator that reads data, with what the common tests must know of it. A new one adds a line."""

import numpy as np
import pytest

import diffdiff as dd
from tests.helpers import BY_TREATMENT, PATHS, ROLES

TWO_GROUPS = {"outcome": "y", "unit": "id", "treated": "treated", "post": "post"}
# Settings that keep the methods without scores quick, and the same from fit to fit.
FEW_STEPS = {"n_bootstrap": 9, "random_state": 0, "max_iter": 20, "covariate_method": "projected"}
NO_TUNING = {"n_bootstrap": 5, "random_state": 0, "lambda_unit": 0, "lambda_time": 0.3, "lambda_nn": np.inf}
REFITTED = {"has no scores"}
BY_HORIZON = {"draws for the band alone"}

# The roles on `helpers.simulate`, and the rules of reading that the method's page changes.
ESTIMATORS = {
    dd.CallawaySantAnna: (ROLES, set()),
    dd.DifferenceInDifferences: (TWO_GROUPS, {"takes repeated rows"}),
    dd.TwoWayFixedEffects: (ROLES, {"takes repeated rows", "keeps the always treated", "may switch off"}),
    dd.MultiPeriodDiD: (ROLES, {"takes repeated rows", "may switch off"}),
    dd.SunAbraham: (ROLES, set()),
    dd.EfficientDiD: (ROLES, {"needs constant covariates", "needs constant weights"}),
    dd.ImputationDiD: (ROLES, {"has no reference period"}),
    dd.TwoStageDiD: (ROLES, {"has no reference period", "has no pre-trend test"}),
    dd.WooldridgeDiD: (ROLES, set()),
    dd.StackedDiD: (ROLES, set()),
    dd.TripleDifference: (TWO_GROUPS | {"eligible": "eligible", "panel": False}, {"takes repeated rows"}),
    dd.StaggeredTripleDifference: (ROLES | {"eligible": "eligible"}, set()),
    dd.BaconDecomposition: (ROLES, {"has no `score`", "keeps the always treated", "needs constant weights"}),
    dd.ContinuousDiD: (ROLES | {"dose": "dose"}, {"needs constant weights"}),
    dd.ChaisemartinDHaultfoeuille: (
        PATHS | {"n_effects": 2},
        BY_HORIZON | {"takes repeated rows", "keeps rows without an outcome"},
    ),
    dd.HeterogeneousAdoptionDiD: (
        PATHS | {"treatment": "dosed", "design": "at_zero"},
        BY_HORIZON | {"needs constant weights", "has no untreated units"},
    ),
    dd.SyntheticDiD: (ROLES | FEW_STEPS, REFITTED | {"measures noise with the trend"}),
    dd.SyntheticControl: (ROLES | FEW_STEPS, REFITTED | {"measures noise with the trend"}),
    dd.TROP: (ROLES | NO_TUNING, REFITTED | {"may switch off"}),
}
# These estimate no effect, and have common tests of their own.
DIAGNOSTICS = (
    dd.HonestDiD,
    dd.PreTrendsPower,
    dd.PowerAnalysis,
    dd.PlaceboTests,
    dd.TWFEWeights,
    dd.AdoptionPretests,
)


# These learn how effects differ, with tests in heterogeneity/. Here are quick ones for `helpers.simulate`.
_FOREST = {"outcome": "y", "treatment": "d", "covariates": ["x", "xt"], "n_estimators": 24, "random_state": 0}
_KNOWN_MEANS = {"outcome_model": 0.0, "treatment_model": 0.3}
HETEROGENEITY = {
    dd.CausalForest: _FOREST | _KNOWN_MEANS,
    dd.InstrumentalForest: _FOREST | _KNOWN_MEANS | {"instrument": "post", "instrument_model": 0.5},
    dd.ConditionalDiD: ROLES
    | {"covariates": ["x"], "outcome_model": "linear", "effect_model": "linear", "cv": 2, "random_state": 0},
    dd.BySubgroup: {"estimator": dd.CallawaySantAnna(**ROLES), "by": "eligible"},
}


class Entry:
    def __init__(self, cls):
        self.cls, (self.roles, self.exceptions) = cls, ESTIMATORS[cls]

    def takes(self, name):
        return name in self.cls().get_params()

    def with_usable_covariates(self, df):
        """`xt` and `kind` change over time, unless the method forbids it."""
        if "needs constant covariates" not in self.exceptions:
            return df
        return df.assign(**df.filter(["xt", "kind"]).groupby(df.id).transform("first"))

    @property
    def by_treatment(self):
        return BY_TREATMENT | ({"dose": None} if self.takes("dose") else {})

    def make(self, **options):
        return self.cls(**(self.roles | options))

    def fit(self, df, **options):
        return self.make(**options).fit(df).results_


def each(takes=None, uses=None, unless=None):
    """Run a test on the estimators that have a parameter, use a role, or lack an exception."""
    entries = [Entry(cls) for cls, (_, exceptions) in ESTIMATORS.items() if unless not in exceptions]
    chosen = [e for e in entries if (takes is None or e.takes(takes)) and (uses is None or uses in e.roles)]
    return pytest.mark.parametrize("entry", chosen, ids=lambda entry: entry.cls.__name__)
