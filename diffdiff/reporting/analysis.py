"""Run a plan: fit the estimators and the diagnostics, and keep their notes and their code."""

import inspect
import warnings
from collections.abc import Container, Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from diffdiff.data.conley import Conley
from diffdiff.data.frames import Table
from diffdiff.errors import DataError, Notes, ParameterError, count, quoted
from diffdiff.estimators.refitting import Refitting
from diffdiff.reporting.comparison import event_study_of
from diffdiff.reporting.design import FEW, Design
from diffdiff.reporting.plan import Candidate, Plan
from diffdiff.reporting.script import Script, call, literal
from diffdiff.results.effects import Effects
from diffdiff.results.ratios import RatioResults

POOL = 1_000  # controls of a synthetic method; more would take minutes and add little
WINDOW = 10  # the event times on each side of adoption that the diagnostics read
_OF_THE_MAIN_FIT = "control_group", "method", "n_bootstrap"
_WHERE_TAKEN = "dose", "alpha", "n_jobs", "missing", "rank_deficient_action"


class DoesNotApply(Exception):
    """Its message says why a part of the report is absent."""


class Attempt(NamedTuple):
    candidate: Candidate
    results: Any = None
    problem: str = ""


def failure(error: Exception) -> str:
    is_explained = isinstance(error, DataError | ParameterError | DoesNotApply)
    return str(error) if is_explained else f"{type(error).__name__}: {error}"


def is_for_all_fits(name: str, value: Any) -> bool:
    """Would a fit without this option answer another question?"""
    return name not in (*_OF_THE_MAIN_FIT, *_WHERE_TAKEN) and (name != "vcov" or isinstance(value, Conley))


@dataclass
class Analysis:
    df: Any
    design: Design
    given: Mapping[str, Any]  # the roles and options that are not at their defaults
    seed: int
    progress: bool
    script: Script
    notes: Notes  # the report's own
    by_source: dict[str, tuple[str, ...]] = field(default_factory=dict)  # the fits' notes
    passed_over: list[Attempt] = field(default_factory=list)
    main: Attempt = field(init=False)

    def lead(self, plan: Plan) -> None:
        """Fit the first candidate that can give the answer. If none can, the first one's error stands."""
        errors: list[Exception] = []
        for candidate in (each for each in plan.candidates if each.may_lead):
            try:
                self.main = Attempt(candidate, self._fit_main(candidate))
                return
            except Exception as error:
                errors.append(error)
                self.passed_over.append(Attempt(candidate, problem=failure(error)))
        refusals = [error for error in errors if not isinstance(error, DoesNotApply)]
        if refusals:
            raise refusals[0]
        raise ParameterError(
            f"The design ({self.design.kind}) calls for {self.passed_over[0].candidate.name}. {errors[0]}"
        )

    def beside(self, candidate: Candidate) -> Attempt:
        """Another estimator's answer, or why it has none."""
        try:
            options = (
                self.options_for(candidate.cls) | self._main_options(candidate) | dict(candidate.options)
            )
            results = self._fit_data(f"fits[{candidate.name!r}]", candidate, options)
        except Exception as error:
            if not isinstance(error, DoesNotApply | DataError | ParameterError):
                self.notes.warn(f"{candidate.name} failed. {failure(error)}")
            return Attempt(candidate, problem=failure(error))
        return Attempt(candidate, results)

    def fit(self, target: str, cls: type, options: Mapping[str, Any], data: Any, source: str) -> Any:
        """A diagnostic's results. `source` names the data in the code."""
        try:
            return self._run(target, cls.__name__, cls, options, data, source)[0]
        except DataError as error:
            raise DoesNotApply(str(error)) from error

    def options_for(self, cls: type) -> dict[str, Any]:
        """The user's roles and options, for a fit other than the main one."""
        takes, given = inspect.signature(cls).parameters, self.given
        needed = [name for name, value in given.items() if is_for_all_fits(name, value)]
        self._refuse_lacking(needed, takes)
        options = {name: given[name] for name in given if name in (*needed, *_WHERE_TAKEN) and name in takes}
        draws = issubclass(cls, Refitting) or given.keys() & {"n_bootstrap", "survey"}
        return options | ({"random_state": self.seed} if draws else {})

    @property
    def alpha(self) -> float:
        return float(self.given.get("alpha", 0.05))

    @property
    def is_synthetic(self) -> bool:
        return issubclass(self.main.candidate.cls, Refitting)

    @cached_property
    def study(self) -> Effects:
        if (study := event_study_of(self.main.results)) is None:
            raise DoesNotApply(f"{self.main.candidate.name} gives one effect, and none by period.")
        return study

    @cached_property
    def window(self) -> Effects:
        """The part of the event study that the diagnostics read."""
        if self.is_synthetic:
            raise DoesNotApply(
                f"{self.main.candidate.name} is fitted to the periods before adoption, so they show its fit "
                "and cannot test it. dd.PlaceboTests can refit it with a start that is too early."
            )
        data, anticipation = self.study._data, self.given.get("anticipation", 0)
        e = data.labels.to_numpy()[np.isfinite(data.values) & ~data.reference]
        leads, lags = e[e < -anticipation][-WINDOW:], e[e >= 0][:WINDOW]
        if not len(leads) or not len(lags):
            raise DoesNotApply(
                "It takes an effect from the start on and one before it, besides the reference period. "
                "Without them, parallel trends must be argued from the setting alone."
            )
        # Where only a few units stand behind an event time, its standard error is far too small.
        first, last = self.design.reach(by_rank=isinstance(self.main.results, RatioResults))
        low, high = leads[leads >= first].min(initial=leads[-1]), lags[lags <= last].max(initial=lags[0])
        ends = {"min_e": low.item(), "max_e": high.item()}
        self.script.add("", call("study = results.aggregate", ["'event_study'"], ends))
        return self.main.results.aggregate("event_study", **ends)

    def _fit_main(self, candidate: Candidate) -> Any:
        takes = inspect.signature(candidate.cls).parameters
        self._refuse_lacking(self.given, takes)
        own = {name: value for name, value in self.given.items() if name in takes}
        options = dict(candidate.options) | self.options_for(candidate.cls) | own
        return self._fit_data("results", candidate, options, is_main=True)

    def _refuse_lacking(self, names: Iterable[str], takes: Container[str]) -> None:
        """Without units, a regression needs no `panel` to know that it has cross-sections."""
        implied = () if self.design.has_units else ("panel",)
        if lacking := [name for name in names if name not in takes and name not in implied]:
            raise DoesNotApply(f"It does not take {quoted(lacking)}.")

    def _main_options(self, candidate: Candidate) -> dict[str, Any]:
        """A variant of the main estimator keeps its options."""
        is_variant = candidate.cls is self.main.candidate.cls
        return {name: value for name, value in self.given.items() if is_variant and name != "panel"}

    def _fit_data(
        self, target: str, candidate: Candidate, options: Mapping[str, Any], is_main: bool = False
    ) -> Any:
        design = self.design
        has_many = design.n_adopters < FEW and len(design.group) - design.n_adopters > POOL
        is_pooled = (
            has_many and issubclass(candidate.cls, Refitting) and not options.keys() & {"survey", "cluster"}
        )
        data, source = (self._pool, "pool") if is_pooled else (self.df, "df")
        results, warned = self._run(target, candidate.name, candidate.cls, options, data, source)
        if is_main:
            self.notes.warnings += warned
        return results

    def _run(
        self, target: str, name: str, cls: type, options: Mapping[str, Any], data: Any, source: str
    ) -> tuple[Any, list[str]]:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            results = cls(**options, progress=self.progress).fit(data).results_
        self.script.add_fit(target, cls, options, source)
        self.by_source[name] = results.notes
        return results, [text for each in caught if (text := str(each.message)) in results.notes]

    @cached_property
    def _pool(self) -> pd.DataFrame:
        """The treated units and a random sample of the others, drawn as the code that it adds does."""
        table, name = Table(self.df), self.given["unit"]
        ids = table.columns([("unit", name)])[0].values.reset_index(drop=True)
        treated = ids.isin(adopters := self.design.reader.units.labels[self.design.adopts].tolist())
        others = ids[~treated].drop_duplicates()
        drawn = others.astype(str).sort_values().sample(POOL, random_state=self.seed % 2**32)
        self.script.add(
            f"ids = df.reset_index()[{literal(name)}]  # of a pandas frame",
            f"treated = ids.isin({literal(adopters)})",
            "others = ids[~treated].drop_duplicates()",
            f"drawn = others.astype(str).sort_values().sample({POOL}, random_state={self.seed % 2**32})",
            "pool = df[(treated | ids.isin(others[drawn.index])).to_numpy()]",
        )
        self.notes.warn(
            f"The synthetic methods use a random {POOL:,} of the {count(len(others), 'other unit')} as "
            "controls, to be quick. To use them all, run the code with `df` in place of `pool`."
        )
        return table.take(np.flatnonzero(treated | ids.isin(others[drawn.index])))
