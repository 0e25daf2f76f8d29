"""The fit that synthetic difference-in-differences and synthetic control share."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np

from diffdiff import parameters as p
from diffdiff.arrays import Floats
from diffdiff.base import estimator
from diffdiff.data.grid import Grid, read_grid
from diffdiff.data.roles import Roles
from diffdiff.errors import DataError, Notes, count, label_text
from diffdiff.estimators.refitting import (
    CellMeans,
    Inference,
    Refitting,
    caution_resampling,
    inverse_of,
    sampling_noun,
)
from diffdiff.estimators.staggered.cautions import MOST_NUMBERS
from diffdiff.estimators.synthetic import cautions
from diffdiff.estimators.synthetic.cohort import Block, CohortFit, Plan, members_of, noise_level, sizes_of
from diffdiff.estimators.synthetic.layers import Layers
from diffdiff.estimators.synthetic.refits import Refit, by_cell, deletions, refit
from diffdiff.estimators.synthetic.sample import balanced_sample, periods_before
from diffdiff.estimators.synthetic.weights import Solver
from diffdiff.inference import resampling
from diffdiff.inference.resampling import Draw, Scheme
from diffdiff.results.synthetic import CohortWeights, SyntheticResults
from diffdiff.vocabulary import VOCABULARY, Parameter, choice

FAINT = 1e-6  # a penalty, in σ, that only breaks ties
NO_NOISE = 1e-14  # a σ up to this share of the outcome's size is rounding error
LEAST_NOISE = 1e-8  # what σ then is, in the outcome's standard deviations


@estimator
class Synthetic(Refitting[SyntheticResults]):
    """Compares each cohort with a weighted mean of the never treated."""

    _differences: ClassVar[bool]
    _vocabulary: ClassVar[Mapping[str, Parameter]] = VOCABULARY | {
        "solver": choice(
            ("frank_wolfe", "exact"), "R's steps, which stop short of the optimum; or the optimum."
        ),
        "sparsify": Parameter(
            p.FLAG, "bool, default True", "After 100 Frank-Wolfe steps, set the small weights to 0 and go on."
        ),
        "max_iter": Parameter(p.whole_number(1), "int, default 10000", "The most steps."),
        "tol": Parameter(
            p.NOT_NEGATIVE,
            "float, default 1e-5",
            "Stop once a step lowers the objective by no more than (tol σ)², where σ is the noise level.",
        ),
        "covariate_method": choice(
            ("optimized", "projected"),
            "Fit the covariates' coefficients together with the weights, or first, on the never treated.",
        ),
        "vcov": Parameter(
            p.optional(p.one_of("bootstrap", "jackknife", "placebo")),
            '{"bootstrap", "jackknife", "placebo"}, optional',
            "By default the bootstrap, but placebos where only one unit or cluster is treated.",
        ),
        "n_bootstrap": Parameter(
            p.DRAWS, "int, default 200", "Bootstrap or placebo draws. 0 gives no standard errors."
        ),
        "n_jobs": Parameter(p.JOBS, "int, optional", "Threads for the refits. It changes no result."),
    }
    _rules: ClassVar[Mapping[str, p.Rule]] = {
        "zeta_omega": p.optional(p.NOT_NEGATIVE),
        "zeta_lambda": p.optional(p.NOT_NEGATIVE),
    }

    anticipation: float = 0
    zeta_omega: float | None = None
    zeta_lambda: float | None = None
    solver: str = "frank_wolfe"
    sparsify: bool = True
    tol: float = 1e-5
    covariate_method: str = "optimized"

    def _fit(self, df: Any, notes: Notes) -> SyntheticResults:
        grid = read_grid(df, Roles.of(self), self.missing, notes, self._anticipation)
        grid = balanced_sample(grid, self._anticipation, self.missing, notes)
        layers = Layers(grid, self.covariate_method == "projected" and bool(grid.terms))
        inference = self._inference(grid, notes)
        values = layers.given(np.flatnonzero(~grid.adopts))
        fits = [self._fit_cohort(grid, values, cohort, notes) for cohort in range(len(grid.starts))]
        coefficients = self._coefficients(layers, fits, notes)
        self._note_settings(grid, fits, notes)

        shape = len(fits), len(grid.periods)
        sizes = sizes_of(Draw.whole(grid), len(fits))
        whole = CellMeans(np.concatenate([fit.effects for fit in fits]), sizes.repeat(shape[1]))
        refits = by_cell(self._refits(layers, fits, inference, notes), *shape)
        cells = self._cells(grid, np.divmod(np.arange(np.prod(shape)), shape[1]), whole, refits, inference)
        return SyntheticResults._from_cells(
            cells,
            notes,
            inference.scheme.n == 0 or bool(np.isnan(refits.estimate).all(axis=1).any()),
            _weights=tuple(_kept(grid, cohort, fit) for cohort, fit in enumerate(fits)),
            _controls=tuple(grid.labels[~grid.adopts]),
            _terms=tuple(term.name for term in grid.terms),
            _coefficients=coefficients,
            **self._fields(grid, inference, ("Method", self._describe(grid))),
        )

    def _fit_cohort(self, grid: Grid, values: Floats, cohort: int, notes: Notes) -> CohortFit:
        block = Block.of(values, members_of(Draw.whole(grid), cohort), np.flatnonzero(~grid.adopts))
        plan, terms = self._plan(grid, block, cohort, notes), np.ones(len(values) - 1, dtype=bool)
        if len(terms):
            gaps = np.hstack([each.gaps[1:].reshape(len(terms), -1) for each in plan.problems(block)])
            block = block.take(terms := inverse_of(gaps, grid).kept)
        weights = plan.fit(block)
        if terms.any() and not plan.solver.exact:
            cautions.check_beta(grid, cohort, plan.problems(block), weights, notes)
        if weights.diverged:
            plan = replace(plan, solver=replace(plan.solver, exact=True))
        return CohortFit(plan, terms, weights, plan.effects(block, weights))

    def _plan(self, grid: Grid, block: Block, cohort: int, notes: Notes) -> Plan:
        n_before, first = (int(periods_before(grid, lead)[cohort]) for lead in (self._anticipation, 0))
        before, exact = block.controls[0, :, :n_before], self.solver == "exact"
        if (noise := noise_level(before)) <= NO_NOISE * abs(before).max():
            noise, exact = LEAST_NOISE * float(grid.y.std(ddof=1)), True
            notes.warn(
                f"Before {label_text(grid.cohort_labels[cohort])} the controls' outcomes all change alike, "
                f"so their noise level is 0. It was taken as {noise:.3g}, with solver='exact'."
            )
        if exact and 3 * len(before) ** 2 > MOST_NUMBERS:
            raise DataError(
                f"solver='exact' would need {3 * 8 * len(before) ** 2 / 2**30:,.0f} GB for "
                f"{count(len(before), 'control')}. Keep fewer of them, or use solver='frank_wolfe'."
            )
        n_cells = np.count_nonzero(grid.cohort == cohort) * (len(grid.periods) - first)
        strength = n_cells**0.25 if self._differences else FAINT
        return Plan(
            n_before,
            first,
            self._differences,
            noise,
            zeta_omega=strength * noise if self.zeta_omega is None else float(self.zeta_omega),
            zeta_lambda=FAINT * noise if self.zeta_lambda is None else float(self.zeta_lambda),
            solver=Solver(exact, bool(self.sparsify), int(self.max_iter), (float(self.tol) * noise) ** 2),
        )

    def _coefficients(self, layers: Layers, fits: list[CohortFit], notes: Notes) -> Floats:
        """(terms, cohorts), with NaN for those that are redundant."""
        grid = layers.grid
        coefficients = np.full((len(grid.terms), len(fits)), np.nan)
        if layers.projected:
            beta, kept = layers.projection(np.flatnonzero(~grid.adopts))
            coefficients[kept] = beta[kept, None]
        else:
            for cohort, fit in enumerate(fits):
                coefficients[fit.terms, cohort] = fit.weights.beta
        cautions.report_terms(grid, np.isfinite(coefficients), self.rank_deficient_action, notes)
        return coefficients

    def _inference(self, grid: Grid, notes: Notes) -> Inference:
        seed, is_alone = p.seed(self.random_state), resampling.holds_treated(grid).sum() == 1
        if self.vcov == "jackknife":
            self._note_unused(notes, "the jackknife makes no draws", "n_bootstrap")
            return Inference(resampling.jackknife(grid))
        if grid.sites is not None:
            inference = self._by_design(grid, seed, notes, apart=False)
        elif self.n_bootstrap == 0:
            return Inference(resampling.no_draws(grid))
        elif self.vcov == "placebo" or (self.vcov is None and is_alone):
            return Inference(self._placebo(grid, seed, notes))
        else:
            inference = Inference(resampling.bootstrap(grid, self.n_bootstrap, seed, apart=False))
        if inference.scheme.n and is_alone:
            notes.warn(
                f"Only one {sampling_noun(grid)} is treated, so resampling cannot measure its noise, and the "
                f"standard errors are NaN. Pass vcov='placebo'{', without `survey`' * bool(grid.sites)}."
            )
            return replace(inference, scheme=resampling.no_draws(grid))
        if inference.scheme.n:
            caution_resampling(grid, notes)
        return inference

    def _placebo(self, grid: Grid, seed: int, notes: Notes) -> Scheme:
        if (obstacle := resampling.why_no_placebo(grid)) is None:
            return resampling.placebo(grid, self.n_bootstrap, seed)
        if self.vcov:
            raise DataError(
                f"vcov='placebo' cannot be used with [{Roles.of(self).clustered_by}]: {obstacle}. Pass "
                "vcov='bootstrap' or 'jackknife'."
            )
        notes.warn(
            f"The standard errors are NaN. One treated {sampling_noun(grid)} calls for the placebo variance, "
            f"but {obstacle}."
        )
        return resampling.no_draws(grid)

    def _refits(
        self, layers: Layers, fits: list[CohortFit], inference: Inference, notes: Notes
    ) -> list[Refit]:
        grid, scheme, hold = layers.grid, inference.scheme, self.vcov == "jackknife"
        if hold and not grid.terms:
            refits = deletions(grid, fits)
        else:
            refits = self._each(
                lambda k: refit(layers, fits, scheme.draw(k), hold), range(scheme.n), "Refits"
            )
        cautions.report_refits(refits, notes, are_draws=not hold and scheme.replicates is None)
        return cautions.without_failed_cohorts(grid, refits, sampling_noun(grid), notes) if hold else refits

    def _note_settings(self, grid: Grid, fits: list[CohortFit], notes: Notes) -> None:
        cautions.note_limit(grid, fits, self.max_iter, notes)
        is_joint = bool(grid.terms) and self.covariate_method == "optimized"
        if is_joint:
            self._note_unused(notes, "the joint fit with covariates never sparsifies", "sparsify")
        elif self.solver == "exact":
            self._note_unused(notes, "solver='exact' takes no steps", "sparsify", "max_iter", "tol")
        if not grid.terms:
            self._note_unused(notes, "there are no covariates", "covariate_method")

    def _describe(self, grid: Grid) -> str:
        parts = [f"{'exact' if self.solver == 'exact' else 'Frank-Wolfe'} weights"]
        parts += [f"{count(len(grid.terms), 'covariate')} ({self.covariate_method})"] * bool(grid.terms)
        return ", ".join(parts + [f"anticipation {self._anticipation:g}"] * bool(self._anticipation))


def _kept(grid: Grid, cohort: int, fit: CohortFit) -> CohortWeights:
    """What results hold of a cohort's fit."""
    plan, weights, members = fit.plan, fit.weights, members_of(Draw.whole(grid), cohort)
    time = np.where(np.arange(len(grid.periods)) < plan.first, 0, np.nan)
    time[: plan.n_before] = plan.time_weights(weights)
    return CohortWeights(
        unit=weights.unit,
        time=time,
        treated=members @ grid.y / members.sum(),
        n_treated=int(np.count_nonzero(members)),
        zeta_omega=plan.zeta_omega,
        zeta_lambda=plan.zeta_lambda,
        noise_level=plan.noise,
        pre_rmse=float(np.sqrt(np.mean(fit.effects[: plan.n_before] ** 2))),
        converged=bool(weights.converged),
    )
