"""Where trends are not parallel, the methods that allow for factors find the effect."""

import numpy as np
import pytest

import diffdiff as dd

ROLES = {"outcome": "outcome", "unit": "unit", "time": "time", "treatment": "treatment"}
GRID = {
    "lambda_unit": 0,
    "lambda_time": [0, 0.3],
    "lambda_nn": [0.3, np.inf],
    "cv_size": 6,
    "random_state": 0,
}


def errors(estimator):
    panels = (
        dd.datasets.make_factor_panel(30, 15, n_treated=3, noise=0.2, random_state=k) for k in range(12)
    )
    return np.array([estimator.fit(df).results_.att - 1 for df in panels])


@pytest.mark.parametrize(
    "estimator",
    [
        dd.SyntheticDiD(**ROLES, n_bootstrap=0),
        dd.SyntheticControl(**ROLES, n_bootstrap=0),
        dd.TROP(**ROLES, **GRID, n_bootstrap=0),
        dd.TROP(**ROLES, **GRID, weighting="global", n_bootstrap=0),
    ],
    ids=["did", "control", "local", "global"],
)
def test_recovery(estimator):
    own, two_way = errors(estimator), errors(dd.TwoWayFixedEffects(**ROLES))
    assert abs(own.mean()) < 0.1
    assert np.linalg.norm(own) < 0.4 * np.linalg.norm(two_way)


@pytest.mark.parametrize("vcov", ["placebo", "bootstrap", "jackknife"])
def test_standard_errors_measure_the_spread_of_estimates(vcov):
    estimator = dd.SyntheticDiD(**ROLES, vcov=vcov, n_bootstrap=15, max_iter=100, random_state=0)
    panels = (
        dd.datasets.make_factor_panel(40, 10, n_treated=8, confounding=0, random_state=k) for k in range(40)
    )
    att, se = np.transpose([(r.att, r.se) for r in (estimator.fit(df).results_ for df in panels)])
    assert 0.75 < np.sqrt(np.mean(se**2)) / att.std() < 1.4
