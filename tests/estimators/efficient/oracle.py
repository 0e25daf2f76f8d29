"""The method as its formulas state it, one cell and one moment at a time. Here φ is on the scale of n."""

from functools import cache

import numpy as np
import pandas as pd
from scipy import linalg, optimize, stats

NEVER = np.inf


def kish(u):
    return u.sum() ** 2 / (u**2).sum()


def floored(matrix, share):
    values, vectors = np.linalg.eigh(matrix)
    return vectors * np.maximum(values, share * values.max()) @ vectors.T


class Means:
    """Without covariates. The frame is balanced, and has never-treated units."""

    def __init__(self, df, weights=None, cluster=None, anticipation=0, ridge=True, variance="corrected"):
        self.y, self.units = df.pivot(index="id", columns="t", values="y"), df.groupby("id").first()
        self.n, self.g = len(self.y), self.units.g.replace(0, NEVER).to_numpy()
        self.u = np.ones(self.n) if weights is None else self.units[weights].to_numpy()
        self.u = self.u / self.u.mean()
        self.sums = (
            np.eye(self.n) if cluster is None else pd.get_dummies(self.units[cluster]).T.to_numpy(float)
        )
        self.weighted, self.clustered, self.ridge, self.variance = (
            bool(weights),
            bool(cluster),
            ridge,
            variance,
        )
        self.first, self.cohorts = self.y.columns[0], sorted(set(self.g) - {NEVER})
        self.clean = {g: [s for s in self.y.columns if s < g - anticipation] for g in self.cohorts}
        self.cells = [(g, t) for g in self.cohorts for t in self.y.columns if t not in self.clean[g]]

    def change(self, t, s):
        return (self.y[t] - self.y[s]).to_numpy()

    def pairs(self, g, post=False):
        if post or (self.g == g).sum() < 5:
            return [(g, self.clean[g][-1])]
        others = [h for h in self.cohorts if h != g and (self.g == h).sum() >= 5]
        return [(g, s) for s in self.clean[g]] + [(h, s) for h in others for s in self.clean[h][1:]]

    def mean(self, h, t, s):
        """μ, followed by ψ."""
        u = self.u * (self.g == h)
        mu = np.average(self.change(t, s), weights=u)
        return np.append(mu, u * (self.change(t, s) - mu) / u.mean())

    def cell(self, g, t, pairs):
        """θ, the plug-in and the corrected φ, the weights, and the q of E or None."""
        n, one, n_clusters = self.n, np.ones(len(pairs)), len(self.sums)
        both = [
            self.mean(g, t, self.first) - self.mean(NEVER, t, s) - self.mean(h, s, self.first)
            for h, s in pairs
        ]
        m, psi = np.array(both)[:, 0], np.array(both)[:, 1:].T
        big_psi = self.sums @ psi
        omega = big_psi.T @ big_psi / n**2
        holds = self.sums @ np.isin(self.g, [g, NEVER, *(h for h, _ in pairs)]) > 0
        size = kish((self.sums @ self.u)[holds]) if self.weighted else holds.sum() if self.clustered else n
        if self.clustered and len(pairs) >= holds.sum():
            omega = floored(omega, max(1.5e-8, np.sqrt(max(0, len(pairs) / size - 1) / size)))
        steadied = omega + np.eye(len(pairs)) * self.ridge * np.trace(omega) / size
        inverse = np.linalg.pinv(steadied, 1e-12)
        w = inverse @ one / inverse.sum()
        a, a_c = psi @ w, big_psi @ w
        if len(pairs) == 1 or np.linalg.cond(steadied) > 1e12:
            return w @ m, a, a, w, None
        b = inverse - inverse.sum() * np.outer(w, w)
        d = -((self.sums.T @ a_c)[:, None] * psi / n - omega @ w) @ b
        q = (d * psi).sum(axis=1)
        if self.clustered:
            q = -(big_psi @ b * (n_clusters * a_c[:, None] * big_psi / n**2 - omega @ w)).sum(axis=1)
        return w @ m, a, a + d @ m, w, q

    def extra(self, fits):
        n, e = self.n, np.zeros((len(fits), len(fits)))
        sizes = np.array([kish(self.u[self.g == g]) for g in self.g])
        f = 1 / np.where(sizes > 1, sizes - 1, 1)
        for k, (_, a_k, _, _, q_k) in enumerate(fits):
            for j, (_, a_j, _, _, q_j) in enumerate(fits):
                if q_k is None or q_j is None:
                    continue
                cross = (
                    q_k @ self.sums @ a_j + q_j @ self.sums @ a_k if self.clustered else q_k @ a_j + q_j @ a_k
                )
                if self.clustered:
                    e[k, j] = -cross / ((len(self.sums) - 1) * n**2)
                else:
                    e[k, j] = (f * a_k) @ a_j / n**2 - cross / n**3
        return e

    def covariance(self, phi):
        sums, n_clusters = self.sums @ phi.T, len(self.sums)
        return sums.T @ sums / self.n**2 * (n_clusters / (n_clusters - 1) if self.clustered else 1)

    def average(self, theta, phi, chosen):
        """The cohort-weighted mean of some cells, its φ, and its weights on the cells."""
        members = np.array(
            [self.u * (self.g == g) * each for (g, _), each in zip(self.cells, chosen, strict=True)]
        )
        c = members.sum(axis=1) / members.sum()
        return c @ theta, c @ phi + self.n * (theta - c @ theta) @ members / members.sum(), c

    def fit(self, post=False):
        fits = [self.cell(g, t, self.pairs(g, post)) for g, t in self.cells]
        theta, plugin, corrected = (np.array([each[j] for each in fits]) for j in range(3))
        phi, extra = (
            (corrected, self.extra(fits)) if self.variance == "corrected" else (plugin, 0 * self.extra(fits))
        )
        e = np.array([t - g for g, t in self.cells])
        att, att_phi, c = self.average(theta, phi, e >= 0)
        study = [self.average(theta, plugin, e == each) for each in np.unique(e[e >= 0])]
        return {
            "estimate": theta,
            "vcov": self.covariance(phi) + extra,
            "att": (att, np.sqrt(self.covariance(att_phi[None]).item() + c @ extra @ c)),
            "study": [np.array([row[j] for row in study]) for j in range(2)],
            "weights": {
                (*cell, *pair): w
                for cell, each in zip(self.cells, fits, strict=True)
                for pair, w in zip(self.pairs(cell[0], post), each[3], strict=True)
            },
        }

    def hausman(self, combined, post):
        z, phi = (a - b for a, b in zip(combined["study"], post["study"], strict=True))
        inverse, k = linalg.pinvh(self.covariance(phi), rtol=1.5e-8, return_rank=True)
        statistic, nu = z @ inverse @ z, (len(self.sums) if self.clustered else kish(self.u)) - 1
        if nu <= k:
            return statistic, k, stats.chi2.sf(statistic, k)
        return statistic, k, stats.f.sf(statistic * (nu - k + 1) / (nu * k), k, nu - k + 1)


class Sieves(Means):
    """With covariates, on a basis of truncated powers. It has no penalty: a ratio must have a minimum."""

    def __init__(self, df, covariates, sieve_df=4, **options):
        super().__init__(df, **options)
        x = self.units[covariates].to_numpy(float)
        self.x = (x - x.mean(axis=0)) / x.std(axis=0)
        self.candidates = range(3, 9) if isinstance(sieve_df, str) else [sieve_df]
        self.price = np.log(self.n) if sieve_df == "bic" else 2
        for name in ("model", "ratio", "inverse_propensity", "kernel"):
            setattr(self, name, cache(getattr(self, name)))

    def basis(self, df, source):
        columns = [np.ones(self.n)]
        for j, x in enumerate(self.x.T):
            n_knots = df - 3 if j else max(df - 4, 0)
            knots = np.quantile(x[source], np.linspace(0, 1, n_knots + 2)[1:-1])
            columns += (
                [x] if len(set(x)) == 2 else [x, x**2, x**3, *(np.maximum(x - k, 0) ** 3 for k in knots)]
            )
        return np.linalg.qr(np.column_stack(columns))[0] * np.sqrt(self.n)

    def best(self, fit, source):
        """`fit` gives the loss first, and None for a basis that it cannot use."""
        bases = [self.basis(df, source) for df in self.candidates]
        fits = [(2 * each[0] + self.price * b.shape[1], *each[1:]) for b in bases if (each := fit(b))]
        return min(fits, key=lambda each: round(each[0], 7))[1:] if fits else None

    def model(self, h, t):
        """Of Y_t − Y_1: the fitted values, their derivative by β, and β's influence."""
        u, y = self.u * (self.g == h), self.change(t, self.first)

        def fit(b):
            if (self.g == h).sum() <= b.shape[1]:
                return None
            solver = np.linalg.pinv(b * np.sqrt(u)[:, None]) * np.sqrt(u)
            fitted = b @ (solver @ y)
            return u @ (y - fitted) ** 2, fitted, b, self.n * solver * (y - fitted)

        mean = np.full(self.n, np.average(y, weights=u)), np.zeros((self.n, 1)), np.zeros((1, self.n))
        return self.best(fit, self.g == h) or mean

    def ratio(self, h, g):
        """The same three, of the weights from h to g. A g of None is all units."""
        source, target = self.u * (self.g == h), self.u * (g is None or self.g == g)

        def fit(b):
            def terms(beta):
                return b.T * (source * np.exp(b @ beta * (source > 0)) - target)

            def hessian(beta):
                return b.T * (source * np.exp(b @ beta * (source > 0))) @ b

            def loss(beta):
                return source @ np.exp(b @ beta * (source > 0)) - target @ b @ beta

            start = np.zeros(b.shape[1])
            beta = optimize.minimize(loss, start, (), "trust-exact", lambda v: terms(v).sum(1), hessian).x
            beta -= np.linalg.solve(hessian(beta), terms(beta).sum(axis=1))
            assert np.abs(terms(beta).sum(axis=1)).max() < 1e-8
            r = np.exp(b @ beta)
            return loss(beta), r, b * r[:, None], -self.n * np.linalg.solve(hessian(beta), terms(beta))

        return self.best(fit, slice(None))

    def inverse_propensity(self, h):
        if h != NEVER:
            return self.ratio(h, None)[0]
        u = self.u * (self.g == h)

        def fit(b):
            p = b @ np.linalg.solve(b.T * u @ b, self.u @ b)
            return u @ p**2 - 2 * self.u @ p, np.maximum(p, 0)

        return self.best(fit, slice(None))[0]

    def kernel(self, h):
        """(around each unit, the units of h), with rows that sum to 1 where there is any density."""
        sd, iqr = self.x.std(axis=0, ddof=1), stats.iqr(self.x, axis=0)
        widths = 0.9 * np.where(iqr > 0, np.minimum(sd, iqr / 1.34), sd) * self.n**-0.2
        gaps = self.x[:, None] - self.x[self.g == h]
        kernel = (sd * stats.norm.pdf(gaps, scale=widths)).prod(axis=2) * self.u[self.g == h]
        mass = kernel.sum(axis=1, keepdims=True)
        return kernel / np.where(mass >= 1e-15, mass, np.inf)

    def local_weights(self, g, t, pairs, kept):
        omega = np.zeros((self.n, len(pairs), len(pairs)))
        for cohort in {g, NEVER, *(h for h, _ in pairs)}:
            contrasts = np.column_stack(
                [
                    (cohort == g) * self.change(t, self.first)
                    - (cohort == NEVER) * self.change(t, s)
                    - (cohort == h) * self.change(s, self.first)
                    for h, s in pairs
                ]
            )[self.g == cohort]
            kernel = self.kernel(cohort)
            deviations = contrasts - contrasts[kernel.argmax(axis=1), None]
            deviations -= kernel[:, None] @ deviations
            covariance = (deviations * kernel[..., None]).swapaxes(1, 2) @ deviations
            omega += (kept * self.inverse_propensity(cohort))[:, None, None] * covariance
        d = np.diag(np.diagonal(np.average(omega, axis=0, weights=self.u)) ** -0.5)
        share, w = self.n ** (-0.07 * (5 - min(self.x.shape[1], 4))), np.ones((self.n, len(pairs)))
        for i in np.flatnonzero(omega.any(axis=(1, 2))):
            w[i] = d @ np.linalg.solve(floored(d @ omega[i] @ d, share), d @ w[i])
        return w / w.sum(axis=1, keepdims=True)

    def cell(self, g, t, pairs):
        used = {NEVER, *(h for h, _ in pairs)} - {g}
        fits = {h: self.ratio(h, g) for h in used} | {(h, s): self.model(h, s) for h in used for s in self.y}
        kept = np.max([self.inverse_propensity(NEVER), *(fits[h][0] for h in used)], axis=0) < 200
        own = kept * (self.g == g)
        pi = np.mean(self.u * own)
        w = self.local_weights(g, t, pairs, kept) if len(pairs) > 1 else np.ones((self.n, 1))

        def weighted(f):
            total = 0
            for (h, s), column in zip(pairs, w.T, strict=True):
                y = (own - f[NEVER] * (self.g == NEVER)) * (self.change(t, s) - f[NEVER, t] + f[NEVER, s])
                if h != g:
                    y += (own - f[h] * (self.g == h)) * (self.change(s, self.first) - f[h, s])
                total += self.u * kept * column * y / pi
            return total

        values = {name: each[0] for name, each in fits.items()}
        terms = weighted(values)
        plugin = corrected = terms - self.u * own * terms.mean() / pi
        for name, (value, by_beta, influence) in fits.items():  # a unit's term is linear in each function
            slope = weighted(values | {name: value + 1}) - terms
            corrected = corrected + slope @ by_beta / self.n @ influence
        return terms.mean(), plugin, corrected, self.u @ w / self.n, None
