"""What users should know of the weights, the covariates and the refits."""

from collections.abc import Sequence

import numpy as np

from diffdiff.arrays import Bools
from diffdiff.data.covariates import report_redundant
from diffdiff.data.wide import WidePanel
from diffdiff.errors import Notes, count, label_text, listing
from diffdiff.estimators.synthetic.cohort import CohortFit
from diffdiff.estimators.synthetic.refits import Refit
from diffdiff.estimators.synthetic.weights import Problems, Weights, best_beta, objective
from diffdiff.estimators.wording import name_cohorts
from diffdiff.inference.resampling import sampling_noun, why_no_placebo

SHORT_OF_THE_BEST = 0.01  # of F


def report_terms(panel: WidePanel, kept: Bools, action: str, notes: Notes) -> None:
    """`kept` is (terms, cohorts)."""
    dropped = [
        term.label + ("" if not row.any() else f" for {name_cohorts(panel.cohort_labels, ~row)}")
        for term, row in zip(panel.terms, kept, strict=True)
        if not row.all()
    ]
    if dropped:
        report_redundant(", ".join(dropped), action, notes)


def check_beta(
    panel: WidePanel, cohort: int, terms: Bools, problems: Problems, weights: Weights, notes: Notes
) -> None:
    """R's steps for β can be far too long or too short, and say nothing of it."""
    subject = f"For the cohort {label_text(panel.cohort_labels[cohort])}, the steps for the coefficients of "
    subject += listing(panel.terms[j].label for j in np.flatnonzero(terms))
    if weights.diverged:
        notes.warn(
            f"{subject} made the fit worse, as they do for covariates on a large scale. solver='exact' was "
            "used instead, so the result is not R's."
        )
        return
    reached, best = objective(problems, weights), objective(problems, better := best_beta(problems, weights))
    if best < (1 - SHORT_OF_THE_BEST) * reached:
        notes.warn(
            f"{subject} stopped short, at {listing(map('{:.4g}'.format, weights.beta))}. Least squares gives "
            f"{listing(map('{:.4g}'.format, better.beta))} and lowers the objective by "
            f"{1 - best / reached:.0%}. Pass solver='exact', for which the covariates' scale does not matter."
        )


def note_limit(panel: WidePanel, fits: Sequence[CohortFit], max_iter: int, notes: Notes) -> None:
    if not (converged := np.array([fit.weights.converged for fit in fits])).all():
        usual = " That is usual with Frank-Wolfe, in R too; solver='exact' finds the optimum."
        notes.add(
            f"The weights of {name_cohorts(panel.cohort_labels, ~converged)} were still improving after "
            f"max_iter={max_iter:,} steps.{'' if fits[0].plan.solver.exact else usual}"
        )


def report_refits(refits: Sequence[Refit], notes: Notes, are_draws: bool) -> None:
    if n_diverged := sum(each.diverged for each in refits):
        notes.warn(
            f"In {n_diverged:,} of {count(len(refits), 'refit')} the steps for the covariates' coefficients "
            "made the fit worse, and the exact solver took over. Pass solver='exact' to use it throughout."
        )
    if are_draws and (n_lacking := sum(not each.sizes.all() for each in refits)):
        notes.add(
            f"{n_lacking:,} of {count(len(refits), 'draw')} lack some cohort, which their averages leave out."
        )


def without_failed_cohorts(panel: WidePanel, refits: Sequence[Refit], notes: Notes) -> list[Refit]:
    """A jackknife that cannot make one of its deletions says nothing of that cohort's variance."""
    failed = np.any([np.isnan(each.effects[:, 0]) for each in refits], axis=0)
    if failed.any():
        advice = "" if why_no_placebo(panel) else " Pass vcov='placebo'."
        noun, cohorts = sampling_noun(panel), name_cohorts(panel.cohort_labels, failed)
        notes.warn(
            f"Deleting one {noun} leaves {cohorts} with no unit, or with no control that has weight. So "
            f"the jackknife's standard error is NaN for every average that holds such a cohort.{advice}"
        )
    return [each._replace(effects=np.where(failed[:, None], np.nan, each.effects)) for each in refits]
