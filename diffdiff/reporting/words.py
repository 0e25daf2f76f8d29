"""Numbers as they stand in a sentence."""

import numpy as np

from diffdiff.results.estimate import Estimate
from diffdiff.results.summary import number_format


def number(value: float, like: Estimate | None = None) -> str:
    """To the precision of an estimate's standard error, or else with three digits."""
    if like is None:
        style = number_format(np.array([value]), np.array([np.nan])) if np.isfinite(value) else ""
    else:
        style = number_format(np.array([like.estimate]), np.array([like.se]), 2 if like.se > 0 else 3)
    text = f"{value:{style}}" if not np.isnan(value) else "n/a"
    return "−" + text[1:] if text.startswith("-") else text


def span(estimate: Estimate) -> str:
    return (
        " to ".join(number(end, estimate) for end in estimate.conf_int) if estimate.se > 0 else "no interval"
    )


def p_value(value: float) -> str:
    return ("p < 0.001" if value < 0.001 else f"p = {value:.3f}").replace(" ", "\N{NO-BREAK SPACE}")
