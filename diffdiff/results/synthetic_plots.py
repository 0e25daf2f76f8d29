"""Pictures of a synthetic control: its path beside the treated units', and what it is made of."""

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from diffdiff.arrays import Floats
from diffdiff.errors import count, label_text
from diffdiff.results.canvas import AFTER, BEFORE, GREY, axes, finish, label_ticks

MOST_BARS = 20
_FOOT = 0.2  # the share of the height that the time weights take


def trajectories(paths: pd.DataFrame, periods: Floats, outcome: str, title: str, ax: Axes | None) -> Axes:
    """`paths` has the columns treated, synthetic, and weight, which is NaN from adoption on."""
    ax, weight = axes(ax), paths["weight"].to_numpy()
    is_numeric = pd.api.types.is_numeric_dtype(paths.index) and np.array_equal(paths.index, periods)
    x = periods if is_numeric else np.arange(len(periods), dtype=float)
    handles: list[Artist] = [
        *ax.plot(x, paths["treated"], color=AFTER.colour, label="Treated"),
        *ax.plot(x, paths["synthetic"], "--", color=BEFORE.colour, label="Synthetic control"),
    ]
    first = int(np.isnan(weight).argmax())
    ax.axvline((x[first - 1] + x[first]) / 2, color=GREY, linewidth=0.8, linestyle=":")
    if (largest := np.nanmax(weight)) > 0:
        low, high = ax.dataLim.intervaly
        ax.update_datalim([(x[0], low - (high - low) * 1.7 * _FOOT)])  # room below the paths
        heights, width = _FOOT * weight[:first] / largest, 0.8 * np.diff(x).min()
        handles.append(ax.bar(x[:first], heights, width, color="0.7", transform=ax.get_xaxis_transform())[0])
        handles[-1].set_label(f"Time weights (up to {largest:.2f})")
    if is_numeric:
        ax.xaxis.set_major_locator(MaxNLocator("auto", integer=bool((x % 1 == 0).all()), steps=[1, 2, 5, 10]))
        ax.ticklabel_format(axis="x", useOffset=False)
    else:
        label_ticks(ax, "x", paths.index)
    ax.set_title(title, fontsize="small", color=GREY, parse_math=False)
    return finish(ax, "Period", outcome, handles, zero=False)


def unit_weights(weights: pd.Series, title: str, ax: Axes | None) -> Axes:
    """The largest as bars, with a line on what the others add up to."""
    ranked = weights.sort_values(ascending=False, kind="stable")
    n_shown = min(MOST_BARS, int((ranked >= 0.0005).sum())) or min(MOST_BARS, len(ranked))
    shown, rest = ranked.iloc[:n_shown], ranked.iloc[n_shown:]
    ax = axes(ax, size=(6.4, max(2, 1.2 + 0.2 * n_shown)))
    bars = ax.barh(np.arange(n_shown), shown, color=BEFORE.colour)
    ax.bar_label(bars, fmt="%.3f", padding=3, fontsize="small")
    ax.set_yticks(range(n_shown), list(map(label_text, shown.index)), parse_math=False)
    ax.set(xlabel="Weight", ylabel="Control unit", ylim=(n_shown - 0.4, -0.6), xlim=(0, 1.12 * shown.iloc[0]))
    ax.spines[["top", "right"]].set_visible(False)
    others = f"Not shown: {count(len(rest), 'control')} with {rest.sum():.3f} in all" if len(rest) else ""
    ax.set_title(". ".join(filter(None, [title, others])), fontsize="small", color=GREY, parse_math=False)
    return ax
