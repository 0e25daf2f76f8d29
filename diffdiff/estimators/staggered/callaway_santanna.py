"""The estimator of Callaway and Sant'Anna (2021)."""

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import numpy as np
from scipy import sparse

from diffdiff.arrays import elapsed
from diffdiff.base import Estimator, estimator
from diffdiff.data.reading import Roles
from diffdiff.data.rows import read_rows
from diffdiff.errors import DataError, Notes, ParameterError, count
from diffdiff.estimators.staggered.adjusted import estimate_by_comparisons
from diffdiff.estimators.staggered.cautions import report_failures, warn_of_small_groups
from diffdiff.estimators.staggered.cells import CellEstimates, Cells, plan_cells
from diffdiff.estimators.staggered.cohort_means import estimate_by_means, means_suffice
from diffdiff.estimators.staggered.sample import Sample, select_sample
from diffdiff.inference.bootstrap import Bootstrap
from diffdiff.inference.variance import Variance
from diffdiff.parameters import COLUMN, Rule, one_of, optional
from diffdiff.results.aggregation import CellEffects
from diffdiff.results.effects import Reporting
from diffdiff.results.staggered import StaggeredResults

_METHODS = {"dr": "doubly robust", "ipw": "inverse probability weighting", "reg": "outcome regression"}


@estimator
class CallawaySantAnna(Estimator[StaggeredResults]):
    """Effects of a treatment that units adopt at different times, for each cohort and period.

    Each effect is a two-period comparison of one cohort with units that are still untreated, so
    effects may differ freely between cohorts and over time.

    Parameters
    ----------
    outcome, unit, time : str
        Column names. `unit` may be left out with ``panel=False``.
    covariates : list of str or str, optional
        Columns, or a formula such as ``"~ x + I(x**2) + C(region)"``. Trends need only be parallel
        given these. A panel takes them from the earlier period of each comparison.
    cluster : str or list of str, optional
        One column besides `unit`, which is the default.
    method : {"dr", "ipw", "reg"}, default "dr"
        How covariates enter: doubly robust, by propensity weights, or by outcome regression.
    base_period : {"universal", "varying"}, default "universal"
        Compare a period before adoption with the cohort's last clean period, or with the one before it.
    unbalanced : {"pairwise", "drop_units", "cross_section"}, default "pairwise"
        Where units miss periods: use those seen in both periods of a comparison, drop them, or treat
        the rows as cross-sections.
    n_bootstrap : int, default 0
        Multiplier bootstrap draws, for standard errors and bands. 0 gives analytic ones.

    Attributes
    ----------
    results_ : StaggeredResults
        `att`, `se`, `group_time`, `aggregate`, `pretrend_test`, `notes` and more.

    Examples
    --------
    >>> import diffdiff as dd
    >>> df = dd.datasets.make_staggered(effect=2.0, random_state=0)
    >>> est = dd.CallawaySantAnna(outcome="outcome", unit="unit", time="time", first_treat="first_treat")
    >>> round(est.fit(df).results_.att)
    2
    """

    _rules: ClassVar[Mapping[str, Rule]] = {
        "unit": optional(COLUMN),
        "base_period": one_of("universal", "varying"),
        "unbalanced": one_of("pairwise", "drop_units", "cross_section"),
    }

    first_treat: str | None = None
    treatment: str | None = None
    covariates: Sequence[str] | str | None = None
    method: str = "dr"
    control_group: str = "never_treated"
    base_period: str = "universal"
    anticipation: float = 0
    panel: bool = True
    unbalanced: str = "pairwise"
    n_bootstrap: int = 0
    bootstrap_weights: str = "rademacher"

    @property
    def _anticipation(self) -> float:
        return float(elapsed(self.anticipation))

    def _fit(self, df: Any, notes: Notes) -> StaggeredResults:
        sample = self._sample(df, notes)
        cells = plan_cells(sample, self._anticipation, self.base_period, self.control_group)
        compared = cells.take(~cells.reference)
        warn_of_small_groups(sample, compared, notes)
        if means_suffice(sample):
            estimates = estimate_by_means(sample, compared)
        else:
            estimates = estimate_by_comparisons(
                sample, compared, self.method, self.rank_deficient_action, notes
            )
        report_failures(sample, compared, estimates.failure, notes)
        bootstrap = Bootstrap.requested(self.n_bootstrap, self.bootstrap_weights, self.random_state, notes)
        variance = Variance.clustered(sample.census.n_clusters, bootstrap, notes)
        return StaggeredResults._from_cells(
            _cell_effects(sample, cells, estimates, variance, self._reporting),
            notes,
            estimator=type(self).__name__,
            n_obs=sample.n_obs,
            n_units=sample.n_units,
            n_clusters=sample.census.n_clusters,
            base_period=self.base_period,
            anticipation=self._anticipation,
            _settings=self._settings(sample, variance),
        )

    def _sample(self, df: Any, notes: Notes) -> Sample:
        if self.panel and self.unit is None:
            raise DataError("A panel needs `unit`, the column of ids. For cross-sections, pass panel=False.")
        if not self.panel and self.unbalanced == "drop_units":
            raise ParameterError("`unbalanced='drop_units'` applies to a panel, but `panel` is False.")
        return select_sample(
            read_rows(df, Roles.of(self), self.missing, notes),
            panel=self.panel,
            anticipation=self._anticipation,
            unbalanced=self.unbalanced,
            n_jobs=self.n_jobs,
            notes=notes,
        )

    def _settings(self, sample: Sample, variance: Variance) -> tuple[tuple[str, str], ...]:
        adjustment = f"{_METHODS[self.method]}, {count(len(sample.terms), 'covariate')}"
        design = [self.control_group.replace("_", "-") + " controls", f"{self.base_period} base period"]
        design += [f"anticipation {self._anticipation:g}"] if self._anticipation else []
        design += [] if sample.panel else ["cross-sections"]
        return (
            self._describe_outcome(self.outcome),
            ("Method", adjustment if sample.terms else "difference of means, no covariates"),
            ("Design", ", ".join(design)),
            ("Std. errors", variance.describe(Roles.of(self).clustered_by)),
        )


def _cell_effects(
    sample: Sample, cells: Cells, estimates: CellEstimates, variance: Variance, reporting: Reporting
) -> CellEffects:
    """Put the reference cells and the cohorts' sizes beside the estimates, with their joint covariance."""
    n_cohorts, n_columns = len(sample.starts), estimates.loadings.shape[1]
    failed, compared = estimates.failure != "", np.flatnonzero(~cells.reference)
    estimate = np.zeros(len(cells))
    estimate[compared] = np.where(failed, np.nan, estimates.estimate)
    placed = sparse.eye_array(len(cells), format="csc")[:, compared[~failed]] @ estimates.loadings[~failed]
    loadings = sparse.vstack([placed, sparse.eye_array(n_cohorts, n_columns)], format="csr")
    # What rounding is relative to: the outcome for a cell, while the sizes are exact.
    scale = np.repeat([np.sqrt(sample.census.sum_of_squares / sample.n_obs), 0], [len(cells), n_cohorts])
    sums = sample.chunks.sum(
        lambda chunk: variance.sums(estimates.scores(chunk), chunk, n_columns), "Standard errors"
    )
    return CellEffects(
        cohort=cells.cohort,
        period=cells.time,
        estimate=estimate,
        reference=cells.reference,
        size=sample.census.size,
        covariance=variance.covariance(sums, loadings, scale),
        starts=sample.starts,
        periods=sample.periods,
        cohort_labels=sample.cohort_labels[:-1],
        period_labels=sample.period_labels,
        reporting=reporting,
    )
