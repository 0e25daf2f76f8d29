"""Pictures of effects. Each takes a frame like `Effects.to_frame`, with the flags `reference` and `after`.

Shapes as well as colours tell things apart, so the pictures survive printing in grey.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.colors import CenteredNorm
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from diffdiff.arrays import Floats
from diffdiff.errors import label_text
from diffdiff.results.summary import level, number_format

_GREY = "0.35"
_BAND_OPACITY = 0.25


class _Style(NamedTuple):
    label: str
    colour: str
    marker: str


_BEFORE = _Style("Before adoption", "#0072B2", "o")
_AFTER = _Style("After adoption", "#D55E00", "s")
# Warm colours mark the comparisons whose controls are treated.
_COMPARISONS = {
    "treated_vs_never": _Style("Treated vs never", "#0072B2", "o"),
    "earlier_vs_later": _Style("Earlier vs later", "#009E73", "^"),
    "later_vs_earlier": _Style("Later vs earlier", "#D55E00", "v"),
    "later_vs_always": _Style("Later vs always", "#E69F00", "s"),
    "both_treated": _Style("Both treated", "#D55E00", "D"),
    "always_vs_never": _Style("Always vs never", "#CC79A7", "P"),
    "within": _Style("Within groups", _GREY, "X"),
}


def event_study(frame: pd.DataFrame, subject: str, alpha: float, ax: Axes | None) -> Axes:
    """Effects against event time, with the columns `band_lower`, `band_upper` and `pooled` too."""
    ax = _axes(ax)
    e = frame.index.to_numpy(float)
    after, reference = frame["after"].to_numpy(), frame["reference"].to_numpy()
    handles = [
        _points(ax, e[rows], frame[rows], style, len(frame))
        for rows, style in ((~after & ~reference, _BEFORE), (after & ~reference, _AFTER))
        if rows.any()
    ]
    if reference.any():
        hollow: dict[str, Any] = {"color": _GREY, "markerfacecolor": "white", "zorder": 4}
        handles += ax.plot(e[reference], np.zeros(reference.sum()), "D", label="Reference", ms=5, **hollow)
    if after.any() and not after.all():
        ax.axvline((e[~after].max() + e[after].min()) / 2, color=_GREY, linewidth=0.8, linestyle=":")
    if len(e) <= 16:
        ax.set_xticks(e)
    else:
        ax.xaxis.set_major_locator(MaxNLocator(integer=bool((e % 1 == 0).all()), steps=[1, 2, 5, 10]))
    if len(bins := e[frame["pooled"].to_numpy()]):
        signs = {end: "≤" if end < 0 else "≥" for end in bins}
        ax.xaxis.set_major_formatter(lambda x, _: f"{signs.get(x, '')}{x:g}".replace("-", "−"))
    return _finish(ax, "Time since adoption", subject, handles, alpha)


def intervals(frame: pd.DataFrame, subject: str, alpha: float, ax: Axes | None) -> Axes:
    """Effects side by side, by cohort, by period or by name, with the band's columns too."""
    ax = _axes(ax)
    x = np.arange(len(frame), dtype=float)
    points = _points(ax, x, frame, _AFTER._replace(label="Estimate"), len(frame))
    if frame.index.name == "term" and len(x) <= 40:  # a name that is skipped cannot be guessed
        slant: dict[str, Any] = (
            {"rotation": 35, "ha": "right", "rotation_mode": "anchor"} if len(x) > 3 else {}
        )
        ax.set_xticks(x, list(map(str, frame.index)), parse_math=False, **slant)
    else:
        _ticks(ax, "x", frame.index)
    ax.set_xlim(-0.5, max(len(x), 1) - 0.5)
    name = "" if frame.index.name is None else str(frame.index.name)
    return _finish(
        ax, {"group": "Cohort", "time": "Period", "term": ""}.get(name, name), subject, [points], alpha
    )


def cohort_by_period(frame: pd.DataFrame, subject: str, ax: Axes | None) -> Axes:
    """A grid of cohorts by periods, coloured by the effect, with a line where treatment starts."""
    index = frame.index.remove_unused_levels()
    (cohorts, periods), (row, column) = index.levels, index.codes
    shape = len(cohorts), len(periods)
    ax = _axes(ax, size=(np.clip(2 + 0.6 * shape[1], 6.4, 10), np.clip(1.4 + 0.5 * shape[0], 2.8, 6)))

    grid, treated = np.full(shape, np.nan), np.zeros(shape, dtype=bool)
    grid[row, column] = frame["estimate"].mask(frame["reference"])
    treated[row, column] = frame["after"]
    image = ax.imshow(grid, cmap="RdBu_r", norm=CenteredNorm(), aspect="auto", interpolation="nearest")
    ax.set_facecolor("0.85")  # what shows where there is no estimate
    scale = ax.figure.colorbar(image, cax=ax.inset_axes((1.02, 0, 0.025, 1)))
    scale.set_label(subject, parse_math=False)

    adoption = np.where(treated.any(axis=1), treated.argmax(axis=1), shape[1]) - 0.5
    edges = np.arange(shape[0] + 1) - 0.5
    ax.stairs(adoption, edges, orientation="horizontal", baseline=None, color="black", linewidth=1.8)
    title = "Treated to the right of the line"
    if _write_cells(ax, frame, column, row, np.nanmax(np.abs(grid), initial=0)):
        title += "; standard errors in parentheses"
    ax.set_title(title, fontsize="small", color=_GREY)
    _ticks(ax, "x", periods)
    _ticks(ax, "y", cohorts)
    ax.set(xlabel="Period", ylabel="Cohort")
    return ax


def decomposition(parts: pd.DataFrame, att: float, subject: str, ax: Axes | None) -> Axes:
    """The `estimate` of each comparison against its `weight`, marked by its `type`."""
    ax = _axes(ax)
    line = ax.axhline(att, color="black", linewidth=1, linestyle="--", label="Two-way fixed effects")
    handles = [line]
    for kind, (label, colour, marker) in _COMPARISONS.items():
        if len(some := parts[(parts["type"] == kind) & parts["estimate"].notna()]):
            points = some["weight"], some["estimate"]
            handles += ax.plot(*points, marker, color=colour, ms=6, alpha=0.85, label=label, clip_on=False)
    ax.set_xlim(left=0)
    return _finish(ax, "Weight", subject, handles, alpha=None)


def _axes(ax: Axes | None, size: tuple[float, float] = (6.4, 4.2)) -> Axes:
    if ax is not None:
        return ax
    from matplotlib import pyplot  # it picks a backend, so it waits until a figure is needed

    return pyplot.subplots(figsize=size, layout="constrained")[1]


def _room(ax: Axes) -> Floats:
    """The width and height of the Axes, in points."""
    return np.array([ax.bbox.width, ax.bbox.height]) * 72 / ax.figure.dpi


def _points(ax: Axes, x: Floats, frame: pd.DataFrame, style: _Style, n_all: int) -> Line2D:
    """Estimates on their pointwise intervals, inside the band. All three get thinner as they crowd."""
    each = _room(ax)[0] / max(n_all, 1)
    band: dict[str, Any] = {"linewidth": min(9, 0.8 * each), "alpha": _BAND_OPACITY}
    ax.vlines(x, frame["band_lower"], frame["band_upper"], color=style.colour, **band)
    ax.vlines(x, frame["lower"], frame["upper"], color=style.colour, linewidth=min(1.4, 0.3 * each))
    size = np.clip(0.5 * each, 1.2, 5)
    return ax.plot(x, frame["estimate"], style.marker, color=style.colour, ms=size, label=style.label)[0]


def _finish(ax: Axes, xlabel: str, subject: str, handles: list[Line2D], alpha: float | None) -> Axes:
    ax.axhline(0, color=_GREY, linewidth=0.8, zorder=0)
    ax.set_xlabel(xlabel, parse_math=False)
    ax.set_ylabel(subject, parse_math=False)
    ax.spines[["top", "right"]].set_visible(False)
    keys: list[Artist] = []
    if alpha is not None:
        keys.append(Line2D([], [], color=_GREY, linewidth=1.4, label=f"{level(alpha)} pointwise interval"))
        keys.append(Patch(facecolor=_GREY, alpha=_BAND_OPACITY, label=f"{level(alpha)} simultaneous band"))
    width, height = _room(ax)
    columns = 3 if width > 340 else 2 if width > 240 else 1
    ax.legend(
        handles=[*keys, *handles],
        loc="upper left",
        ncols=columns,
        fontsize="small",
        edgecolor="none",
        framealpha=1,
    )
    # Make room for the legend, so that it covers no interval.
    share = min((14 * np.ceil((len(keys) + len(handles)) / columns) + 6) / height, 0.5)
    bottom, top = ax.dataLim.intervaly
    low = ax.get_ylim()[0]
    if top > bottom:
        ax.set_ylim(low, max(low + (top - low) / (1 - share), ax.get_ylim()[1]), auto=None)
    return ax


def _ticks(ax: Axes, axis: str, labels: Sequence[Any]) -> None:
    """Write the user's own labels at 0, 1, 2, ..., skipping some where they would not fit."""
    texts = [label_text(label) for label in labels]
    width, height = _room(ax)
    share = 6.5 * (max(map(len, texts)) + 2) / width if axis == "x" else 16 / height
    step = int(np.ceil(len(texts) * share))
    (ax.xaxis if axis == "x" else ax.yaxis).set_ticks(
        range(0, len(texts), step), texts[::step], parse_math=False
    )


def _cell_text(row: Any, style: str) -> str:
    if row.reference:
        return "ref."
    return "n/a" if np.isnan(row.estimate) else f"{row.estimate:{style}}\n({row.se:{style}})"


def _write_cells(ax: Axes, frame: pd.DataFrame, x: Any, y: Any, largest: float) -> bool:
    """Write each estimate and its standard error into its cell, if they can be read there."""
    style = number_format(frame["estimate"].to_numpy(), frame["se"].to_numpy(), digits=2)
    texts = [_cell_text(row, style) for row in frame.itertuples()]
    width, height = _room(ax) / (x.max() + 1, y.max() + 1)
    longest = max(len(line) for text in texts for line in text.splitlines())
    size = min(8, width / (0.62 * longest), height / 2.6)
    if size < 5.5:
        return False
    for text, estimate, *place in zip(texts, frame["estimate"], x, y, strict=True):
        colour = "white" if abs(estimate) > 0.6 * largest else "black"
        ax.text(place[0], place[1], text, ha="center", va="center", fontsize=size, color=colour)
    return True
