"""Phrases that several estimators use in their notes and summaries."""

from collections.abc import Iterable, Sequence
from itertools import compress

from diffdiff.arrays import Bools
from diffdiff.errors import Count, count, examples


def first_treated_in(labels: Iterable[object], n: Count, noun: str = "unit") -> str:
    return f"{count(n, noun)} first treated in {examples(labels)}"


def name_cohorts(labels: Sequence[object], chosen: Bools) -> str:
    names = list(compress(labels, chosen))
    return f"the {'cohort' if len(names) == 1 else 'cohorts'} {examples(names)}"


def before_adoption(anticipation: float) -> str:
    return "before adoption and anticipation" if anticipation else "before adoption"


def describe_controls(control_group: str) -> str:
    return f"{control_group.replace('_', '-')} controls"


def describe_design(*parts: str, anticipation: float = 0, panel: bool = True) -> str:
    """A line of a summary: the estimator's own parts, but for empty ones, and then the common options."""
    common = f"anticipation {anticipation:g}" if anticipation else "", "" if panel else "cross-sections"
    return ", ".join(part for part in (*parts, *common) if part)
