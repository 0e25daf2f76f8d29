"""The *sites* of a frame: rows that are alike to a variance, as a cluster, a PSU or a place is."""

from dataclasses import dataclass, replace
from functools import reduce
from itertools import combinations
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import sparse

from diffdiff.arrays import Floats, Ints, one_for_each
from diffdiff.data.factors import Factor
from diffdiff.data.reader import Reader
from diffdiff.data.reading import read_columns
from diffdiff.data.roles import Original, Roles
from diffdiff.data.sites import Sites, Usage
from diffdiff.errors import Notes
from diffdiff.inference.dependence import Dependence, dependence_of
from diffdiff.inference.sandwich import CLUSTERED
from diffdiff.inference.scores import Root, sum_by
from diffdiff.inference.site_sums import SiteSums
from diffdiff.parameters import RandomState


@dataclass(frozen=True)
class Layout:
    """The sites of a frame."""

    site: Ints  # (rows,); −1 where the estimator cannot use the row
    n_sites: int
    clusters: list[Factor]  # over the sites
    sites: Sites | None  # of a survey's design or a map

    @classmethod
    def of(cls, frame: pd.DataFrame, roles: Roles) -> Self:
        reader = Reader(read_columns(frame, roles, "drop", Notes()), Notes())
        usable, clusters = reader.usable, []
        if sites := reader.sites:
            codes, n = sites.codes, sites.n
        else:
            by_name = {column.name: column for column in usable.playing("unit", "cluster")}
            clusters = [Factor.read(by_name[name]) for name in roles.clusters or [roles.unit]]
            crossed = reduce(Factor.crossed, clusters)
            codes, n = crossed.codes, crossed.n_levels
        site = np.full(len(frame), -1)
        site[usable.rows] = codes
        return cls(site, n, [cluster.take(one_for_each(codes, n)) for cluster in clusters], sites)

    def n_shared(self, members: list[Ints]) -> int:
        """The clusters that hold rows of several subgroups."""
        used = [site[site >= 0] for site in (self.site[rows] for rows in members)]
        holders = (np.concatenate([np.unique(each.codes[site]) for site in used]) for each in self.clusters)
        return sum(int((np.bincount(codes) > 1).sum()) for codes in holders)

    def covariance(self, scores: Floats, random_state: RandomState) -> Floats:
        """From (subgroups, sites). Small-sample factors do not matter to a correlation."""
        k = len(scores)
        if self.sites is not None:
            usage = Usage.of(self.sites.codes, self.n_sites, self.sites.usable.relative_weights)
            dependence = dependence_of(Dependence(self.sites, usage, Notes()), None, random_state, None)
            sums = SiteSums(k, [Root(np.arange(k), scores)], [np.arange(self.n_sites)])
            return dependence.covariance(sums, sparse.eye_array(k, format="csr"), np.zeros(k)).matrix()
        total = np.zeros((k, k))
        for size in range(1, len(self.clusters) + 1):
            for some in combinations(self.clusters, size):
                by_cluster = sum_by(reduce(Factor.crossed, some).codes, scores)[1]
                total += (-1) ** (size + 1) * by_cluster @ by_cluster.T
        return total


def dependence_roles(step: Any) -> Roles | None:
    """The columns that an estimator's variance reads; None if it takes all rows as independent."""
    given = Roles.of(step)
    is_regression = getattr(step, "_is_least_squares", False)
    if is_regression and isinstance(given.vcov, str) and given.vcov not in CLUSTERED:
        return None
    clusters = [name.name if isinstance(name, Original) else name for name in given.clusters]
    roles = Roles(unit=given.unit, weights=given.weights, cluster=clusters)
    if not given.has_sites:
        return roles if clusters or given.unit is not None else None
    if given.conley and given.conley.lag is not None:
        roles = replace(roles, post=given.post) if given.time is None else replace(roles, time=given.time)
    return replace(roles, survey=given.design, vcov=given.conley)
