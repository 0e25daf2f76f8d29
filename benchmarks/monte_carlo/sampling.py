"""One population of units, and the scenarios: how a sample is drawn from it, and what its errors are like."""

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator

import diffdiff as dd

N_CLUSTERS, CLUSTER_SIZE = 6000, 40
STARTS = 0, 3, 5
STRATA = np.repeat([0, 1, 2], [1000, 2000, 3000])  # of each cluster


class Units(NamedTuple):
    """Each field is a column, (units, 1), so that it broadcasts over periods."""

    stratum: np.ndarray
    cluster: np.ndarray
    start: np.ndarray  # 0 for never. A cluster's units share it
    gain: np.ndarray  # a unit's effect less its cohort's
    level: np.ndarray
    x: np.ndarray
    dose: np.ndarray
    coin: np.ndarray
    weight: np.ndarray

    def take(self, rows: np.ndarray) -> "Units":
        return Units(*(column[rows] for column in self))


@cache
def population() -> Units:
    """Gains differ by stratum and by cluster, and are higher in the first half of each cluster."""
    rng, n = np.random.default_rng(0), N_CLUSTERS * CLUSTER_SIZE
    cluster, place = np.divmod(np.arange(n), CLUSTER_SIZE)
    start = np.resize(np.repeat(STARTS, [4, 3, 3]), N_CLUSTERS)[cluster]
    gain = (0.3 * STRATA + rng.uniform(-0.3, 0.3, N_CLUSTERS))[cluster] + 0.6 * (place < CLUSTER_SIZE / 2)
    level, x = rng.normal(size=(2, n))
    columns = STRATA[cluster], cluster, start, gain - gain.mean(), level, x, *rng.random((2, n)), np.ones(n)
    return Units(*(column[:, None] for column in columns))


def at_random(n_units: int, rng: Generator) -> Units:
    return population().take(rng.choice(N_CLUSTERS * CLUSTER_SIZE, n_units, replace=False))


def whole_clusters(n_units: int, rng: Generator, n_clusters: int = 12) -> Units:
    """Drawn again until each cohort, and the never treated, have two clusters."""
    while True:
        first = CLUSTER_SIZE * rng.choice(N_CLUSTERS, n_clusters, replace=False)
        if (np.sum(population().start[first] == STARTS, axis=0) >= 2).all():
            places = np.argsort(rng.random((n_clusters, CLUSTER_SIZE)))[:, : n_units // n_clusters]
            return population().take((first[:, None] + places).ravel())


def by_survey(n_units: int, rng: Generator) -> Units:
    """As many clusters from each stratum; from each, three units of the first half and one of the second."""
    each, half = max(n_units // 12, 10), CLUSTER_SIZE // 2
    clusters = np.concatenate(
        [rng.choice(np.flatnonzero(h == STRATA), each, replace=False) for h in range(3)]
    )
    places = np.argsort(rng.random((len(clusters), half)))[:, :4] + [0, 0, 0, half]
    weight = np.outer(np.bincount(STRATA)[STRATA[clusters]] / each, half / np.array([3, 3, 3, 1]))
    units = population().take((CLUSTER_SIZE * clusters[:, None] + places).ravel())
    return units._replace(weight=weight.reshape(-1, 1))


class Scenario(NamedTuple):
    """`options` is what a user would tell the estimator about it."""

    sample: Callable[[int, Generator], Units] = at_random
    options: dict[str, Any] = {}  # noqa: RUF012
    autocorrelation: float = 0
    shared: float = 0  # the share of the errors' variance that a cluster has in common in each period
    absent: float = 0  # twice this share of rows where a unit's level is above 0, and none elsewhere

    def errors(self, units: Units, n_periods: int, rng: Generator) -> np.ndarray:
        """(units, periods), each standard normal."""
        _, cluster = np.unique(units.cluster.ravel(), return_inverse=True)
        own, common = rng.normal(size=(2, len(cluster), n_periods))
        errors, rho = (
            np.sqrt(1 - self.shared) * own + np.sqrt(self.shared) * common[cluster],
            self.autocorrelation,
        )
        for t in range(1, n_periods):
            errors[:, t] = rho * errors[:, t - 1] + np.sqrt(1 - rho**2) * errors[:, t]
        return errors

    def observed(self, units: Units, n_periods: int, rng: Generator) -> np.ndarray:
        """(units, periods). Every unit is seen in the first period."""
        chance = 2 * self.absent * (units.level > 0) * (np.arange(n_periods) > 0)
        return rng.random(chance.shape) >= chance


SCENARIOS = {
    "Heterogeneous effects": Scenario(),
    "Serial correlation": Scenario(autocorrelation=0.8),
    "Few clusters": Scenario(whole_clusters, {"cluster": "cluster"}, shared=0.2),
    "Unbalanced panels": Scenario(absent=0.15),
    "A survey": Scenario(
        by_survey, {"survey": dd.SurveyDesign(weights="weight", strata="stratum", psu="cluster")}, shared=0.2
    ),
}
