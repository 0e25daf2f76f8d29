"""Triple differences where groups adopt at different times."""

from collections.abc import Mapping
from typing import Any, ClassVar

from diffdiff.base import estimator
from diffdiff.errors import Notes
from diffdiff.estimators.staggered.cautions import SMALL_GROUP, report_failures
from diffdiff.estimators.staggered.cells import plan_cells
from diffdiff.estimators.staggered.comparing import ComparingCohorts
from diffdiff.estimators.triple import cautions
from diffdiff.estimators.triple.effects import (
    COHORT_WEIGHTS,
    combine,
    fit_triples,
    refit_triples,
    triple_effects,
)
from diffdiff.estimators.triple.limits import check_size
from diffdiff.parameters import COLUMN, Rule, one_of
from diffdiff.results.staggered import StaggeredResults


@estimator
class StaggeredTripleDifference(ComparingCohorts):
    """Effects on the eligible units of groups that adopt at different times, for each cohort and period.

    Each effect is a triple difference (Ortiz-Villavicencio and Sant'Anna 2025), so a cohort may have a
    trend of its own, and so may the eligible.

    Parameters
    ----------
    outcome, unit, time : str
        Column names. `unit` may be left out with ``panel=False``.
    first_treat : str
        Column with the period in which the unit's group adopts, for its ineligible units too. Never is
        missing, infinite or 0.
    covariates : list of str or str, optional
        Columns, or a formula such as ``"~ x + I(x**2) + C(region)"``. A panel takes them from the earlier
        period of each comparison.
    control_group : {"never_treated", "not_yet_treated"}, default "never_treated"
        The second takes a triple difference against each cohort that is still untreated, and combines them
        with the weights of least variance.
    cohort_weights : {"all", "eligible"}, default "all"
        Weigh a cohort in an average by all of its units, or by those that are treated.

    Attributes
    ----------
    results_ : StaggeredResults
        `att`, `se`, `group_time`, `aggregate`, `pretrend_test`, `notes` and more.

    Examples
    --------
    >>> import diffdiff as dd
    >>> df = dd.datasets.make_triple_difference(n_periods=6, effect=2.0, random_state=0)
    >>> est = dd.StaggeredTripleDifference(
    ...     outcome="outcome", unit="unit", time="time", first_treat="first_treat", eligible="eligible"
    ... )
    >>> round(est.fit(df).results_.att)
    2
    """

    _rules: ClassVar[Mapping[str, Rule]] = {
        **ComparingCohorts._rules,
        "first_treat": COLUMN,
        "cohort_weights": one_of(*COHORT_WEIGHTS),
    }

    eligible: str | None = None
    cohort_weights: str = "all"

    def _fit(self, df: Any, notes: Notes) -> StaggeredResults:
        sample = self._sample(df, notes)
        sets = sample.split_by_eligibility()
        least = SMALL_GROUP + len(sample.terms)
        cautions.warn_of_small_sets(sets, cautions.name_sets(sample), least, notes)
        cells = plan_cells(sample, self._anticipation, self.base_period, self.control_group)
        compared = cells.take(~cells.reference)
        check_size(sets, compared)
        fit = fit_triples(sets, compared, self.method)
        cautions.report_covariates(sample, fit, self.rank_deficient_action, notes)
        cautions.report_comparison_cohorts(sample, fit, least, notes)
        estimates = combine(fit, self.panel)
        report_failures(sample, compared, estimates.failure, notes)
        variance = self._variance(sample, notes)
        refits = refit_triples(fit, estimates, variance, self.method, self.panel)
        reporting, weights = self._reporting(variance.df), self.cohort_weights
        effects = triple_effects(sample, sets, cells, estimates, variance, reporting, refits, weights)
        design = "" if weights == "all" else "cohorts weighted by their eligible"
        return self._results(sample, effects, variance, notes, design)
