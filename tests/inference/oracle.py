"""A regression's row scores, and the survey's and Conley's sums of them, written out slowly."""

import numpy as np

import diffdiff as dd

FORMULA = "y ~ treated*post + xt"


def regress(df, **options):
    return dd.DifferenceInDifferences(FORMULA, **options).fit(df).results_


def scores(df, w):
    """Of the interaction. Rows of weight 0 get 0."""
    x = np.column_stack([df.treated * df.post, np.ones(len(df)), df.treated, df.post, df.xt])
    influence = np.linalg.solve((x.T * np.asarray(w)) @ x, x.T * np.asarray(w))
    return influence[0] * (df.y.to_numpy() - x @ influence @ df.y.to_numpy())


def taylor(df, psus, fpcs):
    """Of the total of `df.z` in one stratum."""
    sums = df.groupby(psus[0]).z.sum()
    fraction = len(sums) / df[fpcs[0]].iloc[0] if fpcs else 0
    variance = (1 - fraction) * len(sums) * sums.var() if len(sums) > 1 else 0
    if fraction and len(psus) > 1:
        variance += fraction * sum(taylor(rows, psus[1:], fpcs[1:]) for _, rows in df.groupby(psus[0]))
    return variance


def kilometres(lat, lon):
    a, b = np.radians([lat, lon])
    points = np.column_stack([np.cos(a) * np.cos(b), np.cos(a) * np.sin(b), np.sin(a)])
    return 2 * 6371.01 * np.arcsin(np.linalg.norm(points[:, None] - points, axis=2).clip(0, 2) / 2)


def kernel(df, distance, cutoff, shape="bartlett", lag=None, cluster=None):
    def same(column):
        return np.equal.outer(df[column].to_numpy(), df[column].to_numpy())

    k = (distance <= cutoff) * (1 - distance / cutoff if shape == "bartlett" else 1.0)
    k *= same(cluster) if cluster else 1
    if lag is None:
        return k
    apart = abs(np.subtract.outer(df.t.to_numpy(), df.t.to_numpy()))
    return np.where(same("t"), k, same("id") * (apart <= lag) * (1 - apart / (lag + 1)))
