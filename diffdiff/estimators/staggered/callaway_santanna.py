"""The estimator of Callaway and Sant'Anna (2021)."""

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

from diffdiff.base import Estimator, estimator
from diffdiff.data.reading import Roles
from diffdiff.data.rows import read_rows
from diffdiff.errors import DataError, Notes, ParameterError, count
from diffdiff.estimators.staggered.adjusted import estimate_by_comparisons
from diffdiff.estimators.staggered.cautions import report_failures, warn_of_small_groups
from diffdiff.estimators.staggered.cell_effects import cell_effects
from diffdiff.estimators.staggered.cells import plan_cells
from diffdiff.estimators.staggered.cohort_means import estimate_by_means, means_suffice
from diffdiff.estimators.staggered.sample import Sample, select_sample
from diffdiff.inference.bootstrap import Bootstrap
from diffdiff.inference.variance import Variance
from diffdiff.parameters import COLUMN, Rule, one_of, optional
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
            cell_effects(sample, cells, estimates, variance, self._reporting),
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
