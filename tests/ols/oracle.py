"""The regression and its variances as textbooks write them, with every dummy built. Slow and plain."""

from copy import copy
from functools import cached_property
from itertools import combinations, product

import numpy as np
import pandas as pd
from scipy.linalg import orth


def codes(df, names):
    return df.groupby(list(names)).ngroup().to_numpy()


class Oracle:
    """y on the columns `x` (a frame), with the effects `absorb` ("a^b" for pairs) as dummies."""

    def __init__(self, df, x, absorb=(), weights=None, cluster=()):
        self.df, self.cluster, self.y = df, list(cluster), df["y"].to_numpy()
        self.w = np.ones(len(df)) if weights is None else df[weights].to_numpy()
        self.effects = [codes(df, effect.split("^")) for effect in absorb]
        dummies = [np.eye(each.max() + 1)[each] for each in self.effects]
        x = x.to_numpy(float) if absorb else np.column_stack([np.ones(len(df)), x])
        self.x = x - self._hat(np.hstack(dummies)) @ x if absorb else x
        self.r = np.eye(len(df)) - self._hat(np.hstack([*dummies, x]))
        self.m = np.linalg.inv(self.x.T @ (self.w[:, None] * self.x))
        self.b, self.e = self.m @ self.x.T @ (self.w * self.y), self.r @ self.y

    def clustered_by(self, cluster):
        other = copy(self)
        other.cluster = list(cluster)
        return other

    def _hat(self, columns):
        root = np.sqrt(self.w)[:, None]
        basis = orth(root * columns, rcond=1e-10)
        return (basis / root) @ (basis * root).T

    def clusters(self, names=None):
        names = self.cluster if names is None else names
        return codes(self.df, names) if names else np.arange(len(self.y))

    def k(self, vcov):
        def nested(effect):
            return any((self.df[name].groupby(effect).nunique() == 1).all() for name in self.cluster)

        counted = [each.max() for each in self.effects if not (vcov == "cr1" and nested(each))]
        return len(self.b) + bool(self.effects) + sum(counted)

    def meat(self, e, names=None):
        sums = pd.DataFrame(self.x * (self.w * e)[:, None]).groupby(self.clusters(names)).sum().to_numpy()
        return self.m @ sums.T @ sums @ self.m

    def vcov(self, kind, e=None):
        e, n, k = self.e if e is None else e, len(self.y), self.k(kind)
        if kind == "iid":
            return self.m * (self.w @ e**2) / (n - k)
        if kind == "cr2":
            return self.meat(self._adjustment @ e)
        if kind == "cr1":
            g = min((self.df[name].nunique() for name in self.cluster), default=n)
            ways = [c for size in range(len(self.cluster)) for c in combinations(self.cluster, size + 1)]
            meat = sum((-1) ** (len(c) + 1) * self.meat(e, c) for c in ways) if ways else self.meat(e)
            return meat * g / (g - 1) * (n - 1) / (n - k)
        left = np.where(np.diagonal(self.r) < 1e-10, np.inf, np.diagonal(self.r))
        power = {"hc2": 0.5, "hc3": 1}.get(kind, 0)
        return self.meat(e / left**power) * (n / (n - k) if kind == "hc1" else 1)

    @cached_property
    def _adjustment(self):
        """Each A_g, on the diagonal of one matrix."""
        a = np.zeros_like(self.r)
        for g in np.unique(cluster := self.clusters()):
            rows = np.flatnonzero(cluster == g)
            values, vectors = np.linalg.eigh(self.r[rows] @ self.r[rows].T)
            roots = np.where(values < 1e-10, np.inf, values) ** -0.5
            a[np.ix_(rows, rows)] = (vectors * roots) @ vectors.T
        return a

    def satterthwaite(self, contrast):
        v, cluster = self._adjustment @ (self.w * (self.x @ self.m @ contrast)), self.clusters()
        p = self.r.T @ (np.eye(cluster.max() + 1)[cluster] * v[:, None])
        return np.sum(p**2) ** 2 / np.sum((p.T @ p) ** 2)

    def wild_p_value(self, contrast, null=0.0, draws=None):
        """By refitting each draw (clusters, draws); by default, each vector of signs."""
        cluster, estimate, q = self.clusters(), contrast @ self.b, self.x @ self.m @ contrast
        restricted = self.e + q * (estimate - null) / (contrast @ self.m @ contrast)

        def t(y):
            scores = np.bincount(cluster, q * self.w * (self.r @ y))
            return abs((q * self.w) @ y - null) / np.sqrt(scores @ scores)

        draws = product((1, -1), repeat=cluster.max() + 1) if draws is None else draws.T
        refits = [t(self.y - restricted + np.array(v)[cluster] * restricted) for v in draws]
        return np.mean(np.array(refits) > t(self.y) * (1 + 1e-9))
