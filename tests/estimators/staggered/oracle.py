"""Callaway-Sant'Anna, slowly: a loop over cells, and a variance from derivatives instead of formulas.

The data need never-treated units, and a clean period for each cohort.
"""

import numpy as np
import pandas as pd


def regress(x, y, w):
    return np.linalg.solve((x.T * w) @ x, (x.T * w) @ y)


def control_weights(x, d, w):
    beta = np.zeros(x.shape[1])
    for _ in range(12):
        p = 1 / (1 + np.exp(-x @ beta))
        beta = beta + regress(x, (d - p) / (p * (1 - p)), w * p * (1 - p))
    return w * (1 - d) * p / (1 - p) * (p.real < 0.995)


def mean(values, w):
    return (w * values).sum() / w.sum()


def panel_effect(change, x, d, w, method):
    residual = change if method == "ipw" else change - x @ regress(x, change, w * (1 - d))
    return mean(residual, w * d) - (0 if method == "reg" else mean(residual, control_weights(x, d, w)))


def cross_section_effect(y, x, d, w, later, method):
    a, c = w * d, control_weights(x, d, w)

    def level(now):
        untreated, treated = (x @ regress(x, y, w * now * (d == side)) for side in (0, 1))
        if method == "ipw":
            return mean(y, a * now) - mean(y, c * now)
        if method == "reg":
            return mean(y, a * now) - mean(untreated, a)
        gap = treated - untreated
        return mean(y - untreated, a * now) - mean(y - untreated, c * now) + mean(gap, a) - mean(gap, a * now)

    return level(later) - level(~later)


def cells(df, w, *, covariates, method, control_group, base_period, anticipation, panel):
    """{(g, t): effect}, under the row weights `w`."""
    start, time, unit, y = (
        np.where(df.g > 0, df.g, np.inf),
        *(df[c].to_numpy() for c in ("t", "id", "y")),
    )
    x = np.column_stack([np.ones(len(df)), df[covariates].to_numpy(float)])
    periods, effects = sorted(set(time)), {}
    for g in sorted(set(df.g) - {0}):
        for t in periods[base_period == "varying" :]:
            b = max(
                s for s in periods if (s < t if base_period == "varying" and t < g else s + anticipation < g)
            )
            if t == b:
                effects[g, t] = 0
                continue
            untreated_until = max(t, b) + anticipation if control_group == "not_yet_treated" else 1e9
            used, d = (start == g) | (start > untreated_until), (start == g).astype(float)
            if panel:
                now, then = (np.flatnonzero(used & (time == s)) for s in (t, b))
                _, i, j = np.intersect1d(unit[now], unit[then], return_indices=True)
                rows = now[i] if t < b else then[j]
                effects[g, t] = panel_effect(y[now[i]] - y[then[j]], x[rows], d[rows], w[rows], method)
            else:
                rows = used & ((time == t) | (time == b))
                effects[g, t] = cross_section_effect(
                    y[rows], x[rows], d[rows], w[rows], time[rows] == t, method
                )
    return effects


def everything(df, w, unit_size, **options):
    """The cells, then each aggregate's rows followed by its overall value."""
    effects = cells(df, w, **options)
    rows = df.assign(re=w.real, im=w.imag).sort_values("t")
    units = rows if unit_size is None else rows.groupby(["g", "id"])[["re", "im"]].agg(unit_size)
    size = units.groupby("g")[["re", "im"]].sum().dot([1, 1j])
    theta, (g, t) = np.array(list(effects.values())), np.array(list(effects)).T
    weight, after = size[g].to_numpy(), t >= g
    by_event = np.array([mean(theta, weight * (t - g == e)) for e in np.unique(t - g)])
    by_group = np.array([mean(theta, after & (g == cohort)) for cohort in np.unique(g[after])])
    by_period = np.array([mean(theta, weight * (after & (t == period))) for period in np.unique(t[after])])
    return np.hstack(
        [
            *(theta, mean(theta, weight * after)),
            *(by_event, by_event[np.unique(t - g) >= 0].mean()),
            *(by_group, mean(by_group, size[np.unique(g[after])].to_numpy())),
            *(by_period, by_period.mean()),
        ]
    )


def estimates_and_errors(df, weights, cluster, unit_size, **options):
    """A cluster's score is the derivative by its weight, which a complex step gives to full precision."""
    w = np.ones(len(df)) if weights is None else df[weights].to_numpy()
    steps = [w * (1 + 1e-30j * (df[cluster] == c).to_numpy()) for c in df[cluster].unique()]
    values = np.array([everything(df, step, unit_size, **options) for step in steps])
    se = np.linalg.norm(values.imag * 1e30, axis=0)
    return pd.DataFrame({"estimate": values[0].real, "se": np.where(se > 0, se, np.nan)})
