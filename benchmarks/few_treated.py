"""The errors of the synthetic methods and TROP where trends are not parallel."""

import warnings
from collections.abc import Iterator

import numpy as np
from joblib import Parallel, delayed
from workloads import BY_TREATMENT

import diffdiff as dd

N_PANELS = 100
ESTIMATORS = {
    "`TwoWayFixedEffects`": dd.TwoWayFixedEffects(**BY_TREATMENT),
    "`SyntheticDiD`, bootstrap": dd.SyntheticDiD(**BY_TREATMENT),
    "`SyntheticDiD`, placebo": dd.SyntheticDiD(**BY_TREATMENT, vcov="placebo"),
    "`SyntheticDiD`, jackknife": dd.SyntheticDiD(**BY_TREATMENT, vcov="jackknife"),
    "`SyntheticControl`, bootstrap": dd.SyntheticControl(**BY_TREATMENT),
    "`TROP`, local": dd.TROP(**BY_TREATMENT),
    "`TROP`, global": dd.TROP(**BY_TREATMENT, weighting="global"),
}


def on_one_panel(seed: int, confounding: float) -> list[tuple[float, bool]]:
    """Each estimator's error, and whether its interval holds the true effect."""
    warnings.simplefilter("ignore", dd.DiDWarning)
    df = dd.datasets.make_factor_panel(30, 15, effect=0, confounding=confounding, random_state=seed)
    fits = (each.set_params(random_state=seed).fit(df).results_ for each in ESTIMATORS.values())
    return [(r.att, r.conf_int[0] <= 0 <= r.conf_int[1]) for r in fits]


def accuracy() -> Iterator[list[str]]:
    yield ["", "bias", "error", "coverage", "error without confounding", "coverage without"]
    (errors, covered), (fair_errors, fair_covered) = (
        np.transpose(Parallel(-1)(delayed(on_one_panel)(seed, confounding) for seed in range(N_PANELS)))
        for confounding in (1, 0)
    )

    def quality(error: np.ndarray, cover: np.ndarray) -> list[str]:
        return [f"{np.sqrt(np.mean(error**2)):.2f}", f"{cover.mean():.0%}"]

    for j, name in enumerate(ESTIMATORS):
        yield [
            name,
            f"{errors[j].mean():.2f}",
            *quality(errors[j], covered[j]),
            *quality(fair_errors[j], fair_covered[j]),
        ]
