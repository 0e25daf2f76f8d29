"""Pictures of several fits."""

from collections.abc import Hashable, Mapping
from itertools import cycle

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from diffdiff.errors import label_text
from diffdiff.results.canvas import AFTER, BEFORE, GREY, Style, axes, finish, number_ticks, points
from diffdiff.results.effects import Effects

COLOURS = AFTER.colour, BEFORE.colour, "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "black"
MARKERS = "so^Dv<>PX"
_SPREAD = 0.6  # the share of the step between event times that the fits' points take


def overlaid(studies: Mapping[Hashable, Effects], subject: str, coverage: str, ax: Axes | None) -> Axes:
    """Event studies with their pointwise intervals, a little apart so that none hides another."""
    ax, n = axes(ax), len(studies)
    times = np.unique(np.concatenate([study.estimate.index.to_numpy(float) for study in studies.values()]))
    step = np.diff(times).min() if len(times) > 1 else 1.0
    shifts = (np.arange(n) - (n - 1) / 2) * _SPREAD * step / n
    handles = []
    for (name, study), shift, *look in zip(studies.items(), shifts, cycle(COLOURS), cycle(MARKERS)):
        frame, reference = study.to_frame(), study._data.reference
        x, style = frame.index.to_numpy(float) + shift, Style(label_text(name), *look)
        handles.append(drawn := points(ax, x[~reference], frame[~reference], style, n * len(times)))
        ax.plot(
            x[reference],
            0 * x[reference],
            style.marker,
            color=style.colour,
            mfc="white",
            ms=drawn.get_markersize(),
        )
    if times[0] < 0 <= times[-1]:
        ax.axvline(
            (times[times < 0][-1] + times[times >= 0][0]) / 2, color=GREY, linewidth=0.8, linestyle=":"
        )
    number_ticks(ax, times)
    onsets = {study._data.reporting.onset for study in studies.values()}
    key = Line2D([], [], color=GREY, linewidth=1.4, label=f"{coverage}pointwise interval")
    return finish(
        ax, f"Time since {onsets.pop() if len(onsets) == 1 else 'adoption'}", subject, [*handles, key]
    )


def headlines(frame: pd.DataFrame, subject: str, coverage: str, ax: Axes | None) -> Axes:
    """A line for each fit, from the top down."""
    ax, y = axes(ax, size=(6.4, 1.2 + 0.4 * len(frame))), np.arange(len(frame))
    ax.hlines(y, frame["lower"], frame["upper"], color=AFTER.colour, linewidth=1.4)
    ax.plot(frame["estimate"], y, AFTER.marker, color=AFTER.colour, ms=5)
    ax.axvline(0, color=GREY, linewidth=0.8, zorder=0)
    ax.set_yticks(y, list(map(label_text, frame.index)), parse_math=False)
    ax.set_ylim(len(frame) - 0.5, -0.5)
    ax.set_xlabel(f"{subject}, with its {coverage}interval", parse_math=False)
    ax.spines[["top", "right"]].set_visible(False)
    return ax
