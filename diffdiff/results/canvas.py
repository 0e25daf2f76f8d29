"""What all pictures share. Shapes as well as colours tell things apart, so that they print well in grey."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from diffdiff.arrays import Floats
from diffdiff.errors import ParameterError, label_text
from diffdiff.results.summary import level
from diffdiff.results.windows import KINDS

GREY = "0.35"
BAND_OPACITY = 0.25


class Style(NamedTuple):
    label: str
    colour: str
    marker: str


BEFORE = Style("Before adoption", "#0072B2", "o")
AFTER = Style("After adoption", "#D55E00", "s")


def axes(ax: Axes | None, size: tuple[float, float] = (6.4, 4.2)) -> Axes:
    """The user's, or those of a new figure."""
    if isinstance(ax, Axes):
        return ax
    if ax is not None:
        got = repr(ax) if isinstance(ax, str) else f"a {type(ax).__name__}"
        advice = f" For those effects, use aggregate({ax!r}).plot()." if str(ax) in KINDS else ""
        raise ParameterError(f"`ax` must be one matplotlib Axes, or None; got {got}.{advice}")
    from matplotlib import pyplot  # it picks a backend, so it waits until a figure is needed

    return pyplot.subplots(figsize=size, layout="constrained")[1]


def room(ax: Axes) -> Floats:
    """The width and height of the Axes, in points."""
    return np.array([ax.bbox.width, ax.bbox.height]) * 72 / ax.figure.dpi


def points(ax: Axes, x: Floats, frame: pd.DataFrame, style: Style, n_all: int = 1) -> Line2D:
    """Estimates on their pointwise intervals, inside any band. All three get thinner as they crowd."""
    each = room(ax)[0] / max(n_all, len(x), 1)
    if "band_lower" in frame:
        band: dict[str, Any] = {"linewidth": min(9, 0.8 * each), "alpha": BAND_OPACITY}
        ax.vlines(x, frame["band_lower"], frame["band_upper"], color=style.colour, **band)
    ax.vlines(x, frame["lower"], frame["upper"], color=style.colour, linewidth=min(1.4, 0.3 * each))
    size = np.clip(0.5 * each, 1.2, 5)
    return ax.plot(x, frame["estimate"], style.marker, color=style.colour, ms=size, label=style.label)[0]


def finish(
    ax: Axes,
    xlabel: str,
    subject: str,
    handles: Sequence[Artist],
    alpha: float | None = None,
    zero: bool = True,
) -> Axes:
    """Add the line at 0, the labels and the legend; with `alpha`, its keys for intervals and the band."""
    if zero:
        ax.axhline(0, color=GREY, linewidth=0.8, zorder=0)
    ax.set_xlabel(xlabel, parse_math=False)
    ax.set_ylabel(subject, parse_math=False)
    ax.spines[["top", "right"]].set_visible(False)
    keys: list[Artist] = []
    if alpha is not None:
        keys.append(Line2D([], [], color=GREY, linewidth=1.4, label=f"{level(alpha)} pointwise interval"))
        keys.append(Patch(facecolor=GREY, alpha=BAND_OPACITY, label=f"{level(alpha)} simultaneous band"))
    width, height = room(ax)
    longest = max((len(str(each.get_label())) for each in [*keys, *handles]), default=0)
    columns = 3 if width > 340 else 2 if width > 240 else 1
    columns = columns if longest < 36 else 1
    legend = ax.legend(
        handles=[*keys, *handles],
        labels=[""] * (len(keys) + len(handles)),
        loc="upper left",
        ncols=columns,
        fontsize="small",
        edgecolor="none",
        framealpha=1,
    )
    # As labels, names that start with _ would be left out, and those with $ read as mathematics.
    for text, handle in zip(legend.get_texts(), [*keys, *handles], strict=True):
        text.set(text=handle.get_label(), parse_math=False)
    # Make room for the legend, so that it covers no interval.
    share = min((14 * np.ceil((len(keys) + len(handles)) / columns) + 6) / height, 0.5)
    bottom, top = ax.dataLim.intervaly
    low = ax.get_ylim()[0]
    if top > bottom:
        ax.set_ylim(low, max(low + (top - low) / (1 - share), ax.get_ylim()[1]), auto=None)
    return ax


def number_ticks(ax: Axes, x: Floats) -> None:
    if len(x) <= 16:
        ax.set_xticks(x)
    else:
        ax.xaxis.set_major_locator(MaxNLocator(integer=bool((x % 1 == 0).all()), steps=[1, 2, 5, 10]))


def label_ticks(ax: Axes, axis: str, labels: Sequence[Any]) -> None:
    """Write the user's own labels at 0, 1, 2, ..., skipping some where they would not fit."""
    texts = [label_text(label) for label in labels]
    width, height = room(ax)
    share = 6.5 * (max(map(len, texts)) + 2) / width if axis == "x" else 16 / height
    step = int(np.ceil(len(texts) * share))
    (ax.xaxis if axis == "x" else ax.yaxis).set_ticks(
        range(0, len(texts), step), texts[::step], parse_math=False
    )
