"""The functions of the covariates: outcome models, ratios of propensities, and inverse propensities."""

from dataclasses import dataclass

import numpy as np

from diffdiff.arrays import Bools, Floats
from diffdiff.estimators.efficient.sieve import Sieve
from diffdiff.linalg.balancing import Balance, balance
from diffdiff.linalg.least_squares import invert

PENALTIES = (0, 1, 100, 10_000)  # tried in turn, until a ratio's criterion has a minimum


@dataclass(frozen=True)
class OutcomeModels:
    """One cohort's regressions of each period's change on a basis, evaluated in all units."""

    units: slice  # the cohort's
    residuals: Floats  # (periods, all units)
    basis: Floats  # (functions, all units); each period's functions are orthonormal in the cohort
    uses: Bools  # (periods, functions)

    def influence(self, derivative: Floats, u: Floats) -> Floats:
        """The cohort's scores on cells with this (cells, periods, functions) derivative by β."""
        basis, residuals = self.basis[:, self.units], self.residuals[:, self.units] * u[self.units]
        return np.array([np.einsum("sn,sn->n", (each * self.uses) @ basis, residuals) for each in derivative])


def fit_outcome_models(sieve: Sieve, cohort: int) -> OutcomeModels:
    """Each period chooses its own basis. A cohort that is too small for any has its mean, taken as known."""
    units, y = sieve.units(cohort), sieve.changes
    u, bases, criteria = sieve.u[units], [], []
    for b in sieve.bases(cohort):
        half, kept = invert((b[:, units] * u) @ b[:, units].T)
        if len(u) > kept.sum():
            bases.append(basis := half[:, kept].T @ b)
            left = y[:, units] - (y[:, units] * u) @ basis[:, units].T @ basis[:, units]
            criteria.append(sieve.criterion(left**2 @ u, len(basis)))
    if not bases:
        mean = y[:, units] @ u / u.sum()
        return OutcomeModels(units, y - mean[:, None], y[:0], np.zeros((len(y), 0), dtype=bool))
    owner = np.repeat(np.arange(len(bases)), list(map(len, bases)))
    uses = owner == np.array(criteria).argmin(axis=0)[:, None]
    basis, uses = np.vstack(bases)[uses.any(axis=0)], uses[:, uses.any(axis=0)]
    coefficients = uses * ((y[:, units] * u) @ basis[:, units].T)
    return OutcomeModels(units, y - coefficients @ basis, basis, uses)


@dataclass(frozen=True)
class Ratio:
    """The weights exp(b'β) that make the `source` units stand for the `target` ones."""

    source: slice
    target: slice
    basis: Floats  # (functions, all units)
    penalty: Floats  # (functions,)
    fit: Balance

    def values(self, units: slice = slice(None)) -> Floats:
        return np.exp(self.fit.coefficients @ self.basis[:, units])

    @property
    def overlaps(self) -> bool:
        """Is the target matched exactly?"""
        lacking = self.basis[:, self.target].any(axis=1) & ~self.basis[:, self.source].any(axis=1)
        return not (self.penalty.any() or lacking.any())

    def influence(self, derivative: Floats, u: Floats) -> Floats:
        """All units' scores on cells with this (cells, functions) derivative by β."""
        imbalance = np.zeros(len(u))
        imbalance[self.source] = self.values(self.source)
        imbalance[self.target] -= 1
        direction = -self.fit.inverse.solve(derivative)
        share_of_penalty = direction @ (self.penalty * self.fit.coefficients) / len(u)
        return direction @ self.basis * (u * imbalance) + share_of_penalty[:, None]


def fit_ratio(sieve: Sieve, source: slice, target: slice) -> Ratio:
    ratios, criteria = [], []
    for basis, rank in sieve.common_bases:
        ratios.append(ratio := _fit_ratio(basis, sieve.u, source, target))
        criteria.append(sieve.criterion(ratio.fit.loss, rank) if ratio.fit.converged else np.inf)
    return ratios[np.array(criteria).argmin()]


def _fit_ratio(basis: Floats, u: Floats, source: slice, target: slice) -> Ratio:
    total, level = basis[:, target] @ u[target], u[target].sum() / u[source].sum()
    for strength in PENALTIES:
        penalty = strength * np.mean(basis**2, axis=1)
        if (fit := balance(basis, source, u, total, penalty, level)).converged:
            break
    return Ratio(source, target, basis, penalty, fit)


def inverse_propensity_of_never(sieve: Sieve) -> Floats:
    """Linear in the basis, where a treated cohort's is a ratio with all units as its target."""
    units, u, fits = sieve.units(sieve.panel.n_cohorts - 1), sieve.u, []
    for b, rank in sieve.common_bases:
        values = invert((b[:, units] * u[units]) @ b[:, units].T).solve(b @ u) @ b
        fits.append((sieve.criterion(u[units] @ values[units] ** 2 - 2 * u @ values, rank), values))
    return np.maximum(min(fits, key=lambda each: each[0])[1], 0)
