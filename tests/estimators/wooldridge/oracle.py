"""Extended two-way fixed effects with every column written out."""

import numpy as np
import pandas as pd
from scipy.special import expit

from tests.estimators.row_designs import by_cluster, dummies, event_time

MEANS = {
    "ols": lambda index: (index, np.ones_like(index)),
    "logit": lambda index: (expit(index), expit(index) * expit(-index)),
    "poisson": lambda index: (np.exp(index), np.exp(index)),
}


class Oracle:
    def __init__(
        self,
        df,
        outcome,
        model,
        control_group,
        fixed_effects,
        covariates,
        weights,
        cluster,
        anticipation,
        panel,
    ):
        self.e, self.model = event_time(df, anticipation), model
        cohort, unit = df.g.where(np.isfinite(self.e), 0), df.id if panel else df.index.to_series()
        self.shown = treated = self.e >= -anticipation
        if control_group == "never_treated":
            self.shown = cohort > 0
            treated = self.shown & (df.t != df.t.where(~treated).groupby(cohort).transform("max"))
        x = df[list(covariates)].to_numpy()
        cells = dummies((100 * cohort + df.t).where(treated))
        self.effects = [unit if fixed_effects == "unit" else cohort, df.t]
        slopes = [dummies(cohort, df.t) * column[:, None] for column in x.T]
        terms = np.hstack([cells, *(cells * column[:, None] for column in x.T)])
        self.z = np.hstack([terms, *slopes, dummies(*self.effects)])
        self.z0 = np.hstack([0 * terms, self.z[:, terms.shape[1] :]])
        self.w = df[weights].to_numpy() if weights else np.ones(len(df))
        self.cluster = df[cluster] if cluster else unit
        self.cohort_weight = pd.Series(self.w).groupby([cohort, unit]).mean().groupby(level=0).sum()
        self.solve(df[outcome].to_numpy())

    def solve(self, y):
        self.b, step = np.zeros(self.z.shape[1]), np.inf
        while np.max(np.abs(step)) > 1e-11:
            mean, slope = MEANS[self.model](self.z @ self.b)
            self.bread = np.linalg.pinv((self.z.T * self.w * slope) @ self.z, 1e-11, hermitian=True)
            self.residual = y - mean
            self.b += (step := self.bread @ (self.z.T @ (self.w * self.residual)))

    def cr1(self):
        scores = by_cluster(self.z * (self.w * self.residual)[:, None], self.cluster) @ self.bread
        n, g, k = len(self.z), len(scores), np.linalg.matrix_rank(self.z)
        if self.model == "ols" and self.cluster.groupby(self.effects[0]).nunique().max() == 1:
            k -= self.effects[0].nunique() - 1
        return scores.T @ scores * g / (g - 1) * (n - 1) / (n - k)

    def effects_of(self, sets, on_index=False):
        """The estimates and their Jacobian."""
        mean = MEANS["ols" if on_index else self.model]
        (with_terms, slope), (without, slope0) = mean(self.z @ self.b), mean(self.z0 @ self.b)
        a = np.array([self.w * rows / self.w[rows].sum() for rows in sets.values()])
        return a @ (with_terms - without), (a * slope) @ self.z - (a * slope0) @ self.z0
