"""The correlation between the subgroups' estimates.

Rows that are alike to the estimator's variance form a *site*: a cluster, a crossing of clusters, a PSU or a
place. Each subgroup's error is split over the sites of the whole frame, and the estimator's own kind of
variance is applied to all of them at once. Only the correlation is taken from that, so each fit keeps its
standard error.
"""

from dataclasses import dataclass, replace
from functools import partial, reduce
from itertools import combinations
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.base import clone
from sklearn.pipeline import Pipeline

from diffdiff.arrays import Bools, Floats, Ints, one_for_each
from diffdiff.base import Estimator
from diffdiff.data.columns import Column
from diffdiff.data.factors import Factor
from diffdiff.data.frames import Table
from diffdiff.data.observations import Reader
from diffdiff.data.reading import read_columns
from diffdiff.data.roles import Roles
from diffdiff.data.sites import Sites, Usage
from diffdiff.data.survey_design import EachSite
from diffdiff.diagnostics.refits import Refitter, last_step, run_each
from diffdiff.errors import Notes, ParameterError, count
from diffdiff.estimators.refitting import Refitting
from diffdiff.heterogeneity.subgroups.parts import Part, in_subpopulation, transformed, with_column
from diffdiff.inference.dependence import Dependence, dependence_of
from diffdiff.inference.sandwich import CLUSTERED
from diffdiff.inference.scores import Root, sum_by
from diffdiff.inference.site_sums import SiteSums
from diffdiff.inference.wald import SMALLEST_EIGENVALUE
from diffdiff.parameters import RandomState

_TUNED = "lambda_unit", "lambda_time", "lambda_nn"  # refits keep what the fit chose
_BY_REFITS = (
    "{} has no scores, so the correlation between subgroups is from leaving out each cluster in turn."
)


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


def correlation(
    refitter: Refitter, frame: pd.DataFrame, parts: list[Part], n_jobs: int | None, notes: Notes
) -> tuple[Floats, str]:
    """With words for how the subgroups are related."""
    step, independent = refitter.step, np.eye(len(parts))
    if (roles := _dependence_roles(step)) is None:
        return independent, "independent, as their rows are"
    frame, members = (
        _as_last_step_sees(frame, parts, roles)
        if isinstance(refitter.estimator, Pipeline)
        else (frame, [part.rows for part in parts])
    )
    layout = Layout.of(frame, roles)
    inside = (layout.site >= 0) & in_subpopulation(frame, Roles.of(step).survey)
    members = [rows if hasattr(step, "_influence") else rows[inside[rows]] for rows in members]
    if layout.sites is None and not (n_shared := layout.n_shared(members)):
        return independent, "independent, as they share no cluster"
    if getattr(step, "cluster_by_experiment", False):
        raise ParameterError(
            "The subgroups share clusters, so leave out `cluster_by_experiment`, which splits them."
        )
    scores = np.zeros((len(parts), layout.n_sites))
    for row, part, rows in zip(scores, parts, members, strict=True):
        if np.isfinite(part.results.att * getattr(part.results, "se", np.nan)):
            site, values = _split_error(
                last_step(part.fitted), frame.iloc[rows], layout.site[rows], n_jobs, notes
            )
            row += np.bincount(site, values, layout.n_sites)
    joint = layout.covariance(scores, getattr(step, "random_state", None))
    between = _as_correlation(joint, np.count_nonzero(scores, axis=1) > 0, notes)
    if layout.sites is None:
        return between, f"correlated through {count(n_shared, 'shared cluster')}"
    return between, f"correlated {'in space' if roles.conley else 'through the survey design'}"


def _as_correlation(joint: Floats, known: Bools, notes: Notes) -> Floats:
    """Crossed clusters and distances give a difference of covariances, which need not be one itself."""
    sd = np.sqrt(np.where(np.diagonal(joint) > 0, np.diagonal(joint), np.nan))
    between = joint / np.outer(sd, sd)
    among = between[np.ix_(known, known)]
    if np.isnan(among).any() or np.linalg.eigvalsh(among).min(initial=0) < -SMALLEST_EIGENVALUE:
        notes.warn(
            "The subgroups' joint covariance is not positive semidefinite, so it is NaN between them. This "
            "happens with a `cluster` column of few clusters beside another, or with a wide `cutoff`."
        )
        between[:] = np.nan
    np.fill_diagonal(between, 1)
    return between


def _dependence_roles(step: Any) -> Roles | None:
    """The columns that the estimator's variance reads; None if it takes all rows as independent."""
    roles = Roles.of(step)
    if (
        getattr(step, "_is_least_squares", False)
        and isinstance(roles.vcov, str)
        and roles.vcov not in CLUSTERED
    ):
        return None
    if not roles.has_sites:
        clusters = [
            getattr(name, "name", name) for name in roles.clusters
        ]  # with frequencies, as the user has it
        is_clustered = clusters or roles.unit is not None
        return Roles(unit=roles.unit, weights=roles.weights, cluster=clusters) if is_clustered else None
    names = ["unit", "weights", "cluster", "survey", "vcov"]
    names += (
        ["time" if roles.time is not None else "post"]
        if roles.conley and roles.conley.lag is not None
        else []
    )
    roles = Roles(**{name: getattr(roles, name) for name in names})
    return roles if roles.design else replace(roles, survey=None)


def _as_last_step_sees(
    frame: pd.DataFrame, parts: list[Part], roles: Roles
) -> tuple[pd.DataFrame, list[Ints]]:
    pieces = [Table(transformed(part.fitted, frame.iloc[part.rows])).take(slice(None)) for part in parts]
    edges = np.cumsum([len(piece) for piece in pieces])
    joined, given = pd.concat(pieces), frame.iloc[np.concatenate([part.rows for part in parts])]
    for name in roles.clusters or [roles.unit]:
        if len(given) == len(joined) and name in given and name in joined:
            before, after = (Factor.read(Column("cluster", name, each[name])) for each in (given, joined))
            if before.within(after) is None:
                raise ParameterError(
                    f"The pipeline codes [{name}] in its own way in each subgroup, so their clusters cannot "
                    "be matched. Make BySubgroup the last step of the pipeline instead."
                )
    return joined, np.split(np.arange(edges[-1]), edges[:-1])


def _split_error(
    fitted: Any, data: pd.DataFrame, site: Ints, n_jobs: int | None, notes: Notes
) -> tuple[Ints, Floats]:
    """Some sites, and the share of each in the error of `att`."""
    if hasattr(fitted, "_influence"):
        rows, influence = fitted._influence()
        return site[rows], influence
    sites, number = np.unique(site, return_inverse=True)
    data, name = with_column(data, "site", number)
    plain = _without_variance(fitted)
    if isinstance(fitted, Estimator) and not isinstance(fitted, Refitting):
        return sites, _scores(plain, data, name)
    if (text := _BY_REFITS.format(type(fitted).__name__)) not in notes.texts:
        notes.add(text)
    return sites, _jackknife(plain, data, number, n_jobs)


def _without_variance(fitted: Any) -> Any:
    """A copy that gives the same `att`, and reads no column for its variance."""
    plain, roles = clone(fitted), Roles.of(fitted)
    if not isinstance(fitted, Estimator):
        return plain
    settings = {name: getattr(fitted.results_, name) for name in _TUNED if hasattr(fitted.results_, name)}
    settings |= {"weights": roles.weights, "cluster": None, "survey": None, "vcov": None, "n_bootstrap": 0}
    own = plain.get_params(deep=False)
    return plain.set_params(**{name: value for name, value in settings.items() if name in own})


def _scores(plain: Any, data: pd.DataFrame, site: str) -> Floats:
    """Under a design whose PSUs are the sites, an estimator sums its scores by them."""
    return Refitter.of(plain, survey=EachSite(psu=site)).fit(data)[0]._scores


def _jackknife(plain: Any, data: pd.DataFrame, site: Ints, n_jobs: int | None) -> Floats:
    """How far `att` falls without each site. One that the fit cannot do without counts for nothing."""
    work = partial(_att_without, Refitter(plain), data, site)
    refits = np.array(run_each(work, range(site.max() + 1), n_jobs, "Leaving out clusters"))
    known = np.isfinite(refits)
    return np.where(known, refits[known].sum() / max(known.sum(), 1) - refits, 0)


def _att_without(refitter: Refitter, data: pd.DataFrame, site: Ints, gone: int) -> float:
    return refitter.row(data.iloc[site != gone]).estimate
