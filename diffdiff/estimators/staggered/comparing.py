"""The parameters and steps that the estimators built from two-period comparisons have in common."""

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

from diffdiff.base import Estimator, R, estimator
from diffdiff.data.ranges import warn_if_rows_extrapolate
from diffdiff.data.roles import Roles
from diffdiff.data.rows import read_rows
from diffdiff.errors import DataError, Notes, ParameterError, count
from diffdiff.estimators.scoring.model import Recipe
from diffdiff.estimators.scoring.predicting import Predicting
from diffdiff.estimators.staggered.adjusted import estimate_cells
from diffdiff.estimators.staggered.cautions import report_covariates, report_failures, warn_of_small_groups
from diffdiff.estimators.staggered.cell_effects import refit_cells
from diffdiff.estimators.staggered.cells import CellEstimates, Cells
from diffdiff.estimators.staggered.sample import Sample, select_sample
from diffdiff.inference.replicates import Vectors
from diffdiff.inference.variance import Variance
from diffdiff.parameters import COLUMN, Rule, one_of, optional
from diffdiff.results.aggregation import CellEffects
from diffdiff.results.staggered import StaggeredResults

_METHODS = {"dr": "doubly robust", "ipw": "inverse probability weighting", "reg": "outcome regression"}


@estimator
class Comparing(Predicting[R]):
    """Compares treated units with controls between two periods, in a panel or in cross-sections."""

    _rules: ClassVar[Mapping[str, Rule]] = {
        "unit": optional(COLUMN),
        "unbalanced": one_of("pairwise", "drop_units", "cross_section"),
    }

    covariates: Sequence[str] | str | None = None
    method: str = "dr"
    panel: bool = True
    unbalanced: str = "pairwise"
    n_bootstrap: int = 0
    bootstrap_weights: str = "rademacher"

    @property
    def _recipe(self) -> Recipe:
        return Recipe(changes=True, slopes_by_period=True)

    def _check_layout(self) -> None:
        if self.panel and self.unit is None:
            raise DataError("A panel needs `unit`, the column of ids. For cross-sections, pass panel=False.")
        if not self.panel and self.unbalanced == "drop_units":
            raise ParameterError("`unbalanced='drop_units'` applies to a panel, but `panel` is False.")

    def _fields(self, sample: Sample, variance: Variance, design: list[str]) -> dict[str, Any]:
        """What all results hold besides the effect. `design` is the estimator's own words for the summary."""
        adjustment = f"{_METHODS[self.method]}, {count(len(sample.terms), 'covariate')}"
        return {
            "estimator": type(self).__name__,
            "n_obs": sample.n_obs,
            "n_units": sample.n_units,
            "n_clusters": variance.n_reported,
            "_settings": (
                self._describe_outcome(self.outcome),
                ("Method", adjustment if sample.terms else "difference of means, no covariates"),
                ("Design", ", ".join(design if sample.panel else [*design, "cross-sections"])),
                ("Std. errors", variance.describe(Roles.of(self).clustered_by)),
            ),
        }


@estimator
class ComparingCohorts(Comparing[StaggeredResults]):
    """Does so for each cohort and period of a staggered design."""

    _rules: ClassVar[Mapping[str, Rule]] = {**Comparing._rules, "base_period": one_of("universal", "varying")}

    first_treat: str | None = None
    control_group: str = "never_treated"
    base_period: str = "universal"
    anticipation: float = 0

    def _sample(self, df: Any, notes: Notes) -> Sample:
        self._check_layout()
        rows = read_rows(df, Roles.of(self), self.missing, notes)
        if self.method == "reg":  # the others see it in their propensity scores
            warn_if_rows_extrapolate(rows, self.control_group, notes)
        return select_sample(
            rows,
            panel=self.panel,
            anticipation=self._anticipation,
            unbalanced=self.unbalanced,
            n_jobs=self.n_jobs,
            notes=notes,
        )

    def _results(
        self, sample: Sample, effects: CellEffects, variance: Variance, notes: Notes
    ) -> StaggeredResults:
        return StaggeredResults._from_cells(
            effects,
            notes,
            base_period=self.base_period,
            anticipation=self._anticipation,
            **self._fields(sample, variance, self._design()),
        )

    def _design(self) -> list[str]:
        return describe_design(self.control_group, self.base_period, self._anticipation)


def variance_of(estimator: Estimator[Any], sample: Sample, notes: Notes) -> Variance:
    return estimator._variance_of(sample.census.n_clusters, sample.sites, sample.usage, notes)


def compare_cohorts(
    estimator: Estimator[Any], sample: Sample, cells: Cells, method: str, notes: Notes
) -> tuple[CellEstimates, Variance, Vectors | None]:
    """The cells of Callaway and Sant'Anna with all that is to be said of them, and any refits."""
    compared = cells.take(~cells.reference)
    warn_of_small_groups(sample, compared, notes)
    estimates, adjusted = estimate_cells(sample, compared, method)
    if adjusted is not None:
        report_covariates(sample, adjusted, estimator.rank_deficient_action, notes)
    report_failures(sample, compared, estimates.failure, notes)
    variance = variance_of(estimator, sample, notes)
    refits = refit_cells(
        sample, estimates, variance, lambda other: estimate_cells(other, compared, method)[0].known
    )
    return estimates, variance, refits


def describe_design(control_group: str, base_period: str, anticipation: float) -> list[str]:
    design = [control_group.replace("_", "-") + " controls", f"{base_period} base period"]
    return [*design, f"anticipation {anticipation:g}"] if anticipation else design
