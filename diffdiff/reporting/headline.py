"""The answer in plain words, and what a reader of that alone must know."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from diffdiff.errors import count, label_text
from diffdiff.reporting.analysis import Analysis
from diffdiff.reporting.design import FEW
from diffdiff.reporting.words import number, span
from diffdiff.results.continuous import ContinuousResults
from diffdiff.results.ratios import RatioResults
from diffdiff.results.switching import SwitchingResults

PER_UNIT = "per unit of treatment"
_PLACEBOS = 20  # with fewer controls, no placebo test can reject at 5%


def is_per_unit(results: Any, analysis: Analysis) -> bool:
    """Is `att` a slope, on a treatment that is not 0 or 1?"""
    reads_dose = "treatment" in analysis.given and not isinstance(results, ContinuousResults)
    return reads_dose and not analysis.design.is_binary


def in_plain_words(analysis: Analysis) -> str:
    results = analysis.main.results
    effect, outcome = results._headline, results._outcome_name
    if np.isnan(effect.estimate):
        return f"The effect on {outcome} could not be estimated. The notes say why."
    size = number(abs(effect.estimate), effect)
    moved = f"{'raised' if effect.estimate > 0 else 'lowered'} {outcome} by {size}"
    cause = "one more unit of the treatment" if is_per_unit(results, analysis) else "the treatment"
    finding = f"{cause} {moved} on average" if effect.estimate else f"{cause} left {outcome} as it was"
    if isinstance(results, SwitchingResults):
        finding += f", over the {count(_horizon(results), 'period')} from a unit's first change"
    controls = "their synthetic control" if analysis.is_synthetic else "their controls"
    premise = f"If the treated would otherwise have moved like {controls}, {finding}."
    if np.isnan(effect.p_value):
        return f"{premise} There is no standard error, so it cannot be told from chance; the notes say why."
    lower, upper = effect.conf_int
    if lower <= 0 <= upper:
        return f"{premise} The data cannot tell the effect from none: anything from {span(effect)} fits them."
    return f"{premise} Effects from {span(effect)} fit the data; an effect of 0 does not."


def meaning(analysis: Analysis) -> str:
    """What the estimate is an average of."""
    results, design = analysis.main.results, analysis.design
    size = (
        f"The estimate, {number(results.att, results._headline)}, is in the units of {results._outcome_name}."
    )
    is_slope = isinstance(results, RatioResults) or is_per_unit(results, analysis)
    average = f"{PER_UNIT}, on those whose treatment changes" if is_slope else "on the treated"
    if (study := analysis.any_study) is not None and len(e := study.estimate.dropna().loc[0:].index):
        average += f", over event times {label_text(e[0])} to {label_text(e[-1])}" * (len(e) > 1)
    text = f"{size} It is the average effect {average}."
    if not design.n_never and not is_slope:
        text += " The last cohort, and the periods from its start on, have no controls and are not in it."
    if isinstance(results, SwitchingResults) and _horizon(results) < design.n_periods - design.starts[0]:
        text += " Later periods are not in it; `n_effects` follows units for longer."
    return text


def cautions(analysis: Analysis) -> Iterator[str]:
    design, main = analysis.design, analysis.main
    if analysis.is_synthetic:
        if design.n_never < _PLACEBOS:
            yield f"With only {count(design.n_never, 'control')}, this interval may be far too narrow."
    else:
        sides = {"treated": design.adopts}
        if design.n_never and not design.switches and not analysis.compares_with_later_cohorts:
            sides["untreated"] = design.group == design.n_periods
        for side, units in sides.items():
            if (n := design.n_clusters(units)) < FEW:
                noun = "cluster" if design.cluster_columns else design.noun
                yield f"With only {count(n, f'{side} {noun}')}, this interval is likely to be too narrow."
    if "covariates" in analysis.given and main.candidate.adjusts_for_changes_only:
        yield "This fit adjusts for changes in the covariates, but not for trends that depend on them."
    if failed := [each for each in analysis.passed_over if each.was_tried]:
        yield f"{failed[0].candidate.name} suits this design better, but could not be fitted."


def _horizon(results: SwitchingResults) -> int:
    return int((results.n_switchers.index >= 0).sum())
