"""What a regression cannot estimate, and clusters that are too few for its standard errors."""

from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np

from diffdiff.arrays import Bools
from diffdiff.data.covariates import report_redundant
from diffdiff.data.factors import Factor
from diffdiff.data.observations import Observations
from diffdiff.errors import DataError, Notes, count, listing
from diffdiff.inference.variance import FEW_CLUSTERS
from diffdiff.inference.wild import Wild
from diffdiff.ols.fit import Fit


class Sides(NamedTuple):
    """How many clusters hold treated rows, and how many hold controls. They add up over shards."""

    treated: int
    controls: int  # 0 unless all the effects rest on the same ones

    @classmethod
    def of(cls, data: Observations, treated: Bools, controls: Bools | None = None) -> Self:
        """From masks of rows. Where there is no cluster column, each row is a cluster."""
        holding = _coarsest(data).n_holding if data.clusters else np.count_nonzero
        return cls(int(holding(treated)), 0 if controls is None else int(holding(controls)))


def report_rank(fit: Fit, explain: Callable[[Bools], str], action: str, notes: Notes) -> None:
    """Apply `rank_deficient_action`. `explain` is given the effects that are not identified."""
    model, n_dummies = fit.model, len(fit.model.dummy_columns)

    def names(terms: Bools) -> str:
        return listing((model.terms[j].label for j in np.flatnonzero(terms)), 12)

    if fit.solution.confounding.any():
        raise DataError(
            f"The effect cannot be identified with the covariates {names(fit.solution.confounding)}: with "
            "the other terms they reproduce the treatment. Leave them out."
        )
    missing, is_effect = fit.solution.missing[n_dummies:], model.of_kind("effect")
    unidentified = np.concatenate([fit.solution.missing[:n_dummies], missing[is_effect]])
    if unidentified.any():
        text = explain(unidentified)
        notes.rank_deficient(action, text, f"{text} Pass rank_deficient_action='warn' to get NaN instead.")
    spanned = missing & model.of_kind("main") & bool(model.data.absorbed)
    if spanned.any() and (spanned := spanned & fit.equations.spanned()).any():
        notes.add(f"The fixed effects span {names(spanned)}, which therefore have no coefficient.")
    if (redundant := missing & ~is_effect & ~spanned).any():
        report_redundant(names(redundant), action, notes)


def warn_of_few_clusters(
    data: Observations, sides: Sides, remedy: str | None, wild: Wild | None, notes: Notes
) -> None:
    """`remedy` is what to try with few clusters, or None if the variance allows for that already."""
    if not data.clusters or (cluster := _coarsest(data)).n_levels < 2:
        return
    if wild is not None:
        wild.caution(sides.treated, notes)
        return
    if data.sites is not None:  # a design has its own degrees of freedom, and a map no use for clusters
        pass
    elif remedy is None and cluster.n_levels < FEW_CLUSTERS:
        notes.add(
            f"With only {count(cluster.n_levels, 'cluster')}, tests of several effects reject too often: "
            "'cr2' allows for few clusters one effect at a time."
        )
    elif cluster.n_levels < FEW_CLUSTERS:
        notes.warn(
            f"There are only {count(cluster.n_levels, 'cluster')} in [{cluster}]. With fewer than "
            f"{FEW_CLUSTERS}, standard errors tend to be too small. {remedy}".strip()
        )
    warn_of_one_sided_clusters(cluster, sides, notes)


def warn_of_one_sided_clusters(cluster: Factor, sides: Sides, notes: Notes) -> None:
    for side, n_clusters in zip(("treated", "control"), sides, strict=True):
        if n_clusters == 1:
            notes.warn(
                f"The {side} rows all lie in one cluster of [{cluster}], so the standard errors leave out "
                "that cluster's own noise and are too small."
            )


def _coarsest(data: Observations) -> Factor:
    return min(data.clusters, key=lambda each: each.n_levels)
