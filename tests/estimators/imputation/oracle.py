"""The two estimators with every dummy written out, and the weight v of each row."""

import numpy as np
import pandas as pd

from tests.estimators.row_designs import by_cluster, dummies, event_time


class Oracle:
    def __init__(self, df, covariates=(), absorb=(), weights=None, cluster=None, anticipation=0, panel=True):
        self.df, self.e = df, event_time(df, anticipation)
        self.exposed, self.covariates = self.e >= -anticipation, list(covariates)
        self.cohort = df.g.where(np.isfinite(self.e), 0)
        self.unit = df.id if panel else df.index.to_series()
        self.cluster = df[cluster] if cluster else self.unit
        self.effects = [df.id if panel else self.cohort, df.t, *(df[name] for name in absorb)]
        self.w = df[weights] if weights else pd.Series(1.0, df.index)
        self.z = np.hstack([dummies(*self.effects), df[self.covariates]])
        self.hat = self.z @ self.solver(self.z)
        self.r = df.y.to_numpy() - self.hat @ df.y.to_numpy()
        self.cohort_weight = self.w.groupby([self.cohort, self.unit]).mean().groupby(level=0).sum()

    def solver(self, z):
        """From y to the coefficients of the untreated rows' regression."""
        root = np.sqrt(self.w * ~self.exposed).to_numpy()
        return np.linalg.pinv(z * root[:, None], 1e-10) * root

    def estimand(self, rows):
        """a, θ, and the untreated rows' v r."""
        a = np.where(rows, self.w, 0)
        a /= a.sum()
        return a, a @ self.r, -(a @ self.hat) * self.r

    def two_stage(self, rows):
        a, theta, first = self.estimand(rows)
        return theta, by_cluster(first + a * (self.r - theta), self.cluster)

    def imputation(self, rows, auxiliary_partition, leave_one_out):
        a, theta, first = self.estimand(rows)
        g, t = self.df.g.to_numpy(), self.df.t.to_numpy()
        group = {"cohort_time": 100 * g + t, "cohort": g, "event_time": self.e.to_numpy(), "pooled": 0 * t}[
            auxiliary_partition
        ]
        noise, member = 0 * self.r, pd.factorize(self.cluster if leave_one_out else self.unit)[0]
        for value in set(group[rows]):
            own = rows & (group == value)
            weight, total = (np.bincount(member[own], each[own]) for each in (a, a * self.r))
            noise[own] = self.r[own] - weight @ total / (weight @ weight)
            if leave_one_out:
                noise[own] /= 1 - weight[member[own]] ** 2 / (weight @ weight)
        return theta, by_cluster(first + a * noise, self.cluster)

    def leads(self, n_leads):
        """Their estimates and scores by event time, and the number of clusters."""
        fitted = ~self.exposed
        times = sorted(set(self.e[fitted & np.isfinite(self.e)]))[-n_leads:]
        z = np.hstack([np.array([self.e == time for time in times]).T, self.z])
        solver = self.solver(z)
        b = solver @ self.df.y
        crossing = [
            each[fitted] for each in self.effects if self.cluster[fitted].groupby(each).nunique().max() > 1
        ]
        k = n_leads + len(self.covariates) + 1 + sum(each.nunique() - 1 for each in crossing)
        n, g = fitted.sum(), self.cluster[fitted].nunique()
        residual = (self.df.y - z @ b) * np.sqrt(g / (g - 1) * (n - 1) / (n - k))
        return {
            time: (b[j], by_cluster(solver[j] * residual, self.cluster)) for j, time in enumerate(times)
        }, g
