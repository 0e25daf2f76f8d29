"""From a simulation to results: its power, how well the estimator does in it, and the size that is enough."""

from dataclasses import replace

import numpy as np

from diffdiff.diagnostics.power.formulas import Sizes
from diffdiff.diagnostics.power.results import PowerResults
from diffdiff.diagnostics.power.samples import Sampler
from diffdiff.diagnostics.power.simulation import Simulation
from diffdiff.errors import DataError, Notes, count

_MOST_RESIZES = 5
_SETTLED = 0.02


def simulate(simulation: Simulation, effect: float | None, notes: Notes) -> PowerResults:
    """Without an effect, the data sets have none."""
    truth, side = effect or 0.0, simulation.test.sides[0]
    rows = simulation.rows(truth)
    fits, usable = simulation.fits(truth, rows), rows.dropna(subset="margin")
    reason = next(filter(None, rows["failure"]), "It has no standard error.")
    if usable.empty:
        raise DataError(
            f"The `estimator` failed on all {simulation.n:,} simulated data sets. The first: {reason}"
        )
    if n_failed := len(rows) - len(usable):
        notes.warn(
            f"{count(n_failed, 'fit')} of {len(rows):,} failed. They count as not rejecting, and in no other "
            f"result. The first: {reason}"
        )
    shifts = isinstance(simulation.generator, Sampler) and simulation.only_shifts(truth, rows)
    if np.isnan(crossing := fits.crossing() if shifts else simulation.crossing(fits)):
        notes.warn("No effect was found at which the simulated power is `target_power`, so `mde` is NaN.")
    power, errors = np.nan if effect is None else fits.power(truth), fits.estimates - truth
    return PowerResults(
        n_treated=simulation.sizes.treated,
        n_control=simulation.sizes.control,
        se=fits.sd,
        df=np.inf if simulation.test.normal else float(usable["df"].quantile(interpolation="lower")),
        power=power,
        mde=0.0 if side * crossing < 0 else crossing,
        power_se=float(np.sqrt(power * (1 - power) / len(rows))),
        bias=float(errors.mean()),
        rmse=float(np.sqrt(np.mean(errors**2))),
        coverage=float(((usable["lower"] <= truth) & (truth <= usable["upper"])).mean()),
        n_failed=n_failed,
        _curve=fits if shifts else simulation,
        _test=simulation.test,
        _effect=effect,
    )


def simulate_enough(simulation: Simulation, effect: float, share: float, notes: Notes) -> PowerResults:
    """Rescale the sample until its detectable effect is the one that is planned for."""
    tried = []
    for _ in range(1 + _MOST_RESIZES):
        results = simulate(simulation, effect, own := Notes())
        n, growth = sum(simulation.sizes), (results.mde / effect) ** 2
        tried.append((abs(growth - 1), results, own))
        if np.isnan(growth) or abs(sum(sizes := Sizes.split(n * growth, share)) - n) < _SETTLED * n:
            break
        simulation = replace(simulation, sizes=sizes)
    else:
        _, results, own = min(tried, key=lambda each: each[0])
        own.add(f"The sample size did not settle to {_SETTLED:.0%}. Of those tried, this one came closest.")
    notes.take_over(own.texts, own.warnings)
    return results
