"""What every estimator does around its method: check parameters, show progress, warn, and keep results."""

import inspect
import math
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import TYPE_CHECKING, Any, ClassVar, Generic, Self, TypeVar, dataclass_transform

from sklearn.base import BaseEstimator
from sklearn.utils.metadata_routing import UNUSED
from sklearn.utils.validation import check_is_fitted

from diffdiff import parameters as p
from diffdiff import progress
from diffdiff.arrays import elapsed
from diffdiff.errors import DataError, DiDWarning, Notes, ParameterError
from diffdiff.inference.bootstrap import MULTIPLIERS, Bootstrap
from diffdiff.linalg.threads import serial_blas
from diffdiff.results.base import Results
from diffdiff.results.effects import Reporting
from diffdiff.results.summary import Summary
from diffdiff.vocabulary import VOCABULARY, documented

if TYPE_CHECKING:
    from matplotlib.axes import Axes

R = TypeVar("R", bound=Results)
T = TypeVar("T")


@dataclass_transform(kw_only_default=True, eq_default=False, field_specifiers=(field,))
def estimator(cls: type[T]) -> type[T]:
    """Make the class's fields its keyword-only parameters, and document those from the vocabulary."""
    cls = dataclass(cls, kw_only=True, repr=False, eq=False)
    cls.__doc__ = documented(cls.__doc__ or "", list(inspect.signature(cls).parameters))
    return cls


@estimator
class Estimator(BaseEstimator, ABC, Generic[R]):
    """A subclass lists its further parameters, with rules for those of its own, and writes `_fit`."""

    _rules: ClassVar[Mapping[str, p.Rule]] = {}
    __metadata_request__fit: ClassVar[dict[str, str]] = {"df": UNUSED}  # it is scikit-learn's X

    outcome: str | None = None
    unit: str | None = None
    time: str | None = None
    weights: str | None = None
    cluster: Sequence[str] | str | None = None
    missing: str = "drop"
    rank_deficient_action: str = "warn"
    alpha: float = 0.05
    random_state: p.RandomState = None
    n_jobs: int | None = None
    progress: bool = True
    results_: R = field(init=False)

    def fit(self, df: Any, y: None = None, **misplaced: Any) -> Self:
        """Estimate, and set `results_`.

        Parameters
        ----------
        df : pandas, Polars or Arrow frame
            The data, in long form. It is never changed.
        y : None
            There for scikit-learn's pipelines. The outcome is a column of `df`.
        """
        for name in [name for name in vars(self) if name.endswith("_") and not name.startswith("__")]:
            delattr(self, name)  # a fit that fails leaves nothing of an earlier one
        self._refuse({"outcome": y, **misplaced} if y is not None else misplaced)
        results, notes = self._run(partial(self._fit, df))
        self.results_ = replace(results, notes=notes)
        return self

    def summary(self) -> Summary:
        """The same as ``results_.summary()``."""
        check_is_fitted(self)
        return self.results_.summary()

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """The same as ``results_.plot(ax)``."""
        check_is_fitted(self)
        return self.results_.plot(ax)

    @abstractmethod
    def _fit(self, df: Any, notes: Notes) -> R:
        """The method itself, on checked parameters. `fit` puts the notes into its results."""

    @property
    def _reporting(self) -> Reporting:
        """For normal inference."""
        return Reporting(math.inf, float(self.alpha), str(self.outcome), bool(self.progress))

    @property
    def _anticipation(self) -> float:
        return float(elapsed(getattr(self, "anticipation", 0)))

    def _bootstrap(self, notes: Notes) -> Bootstrap | None:
        n_draws, weights = getattr(self, "n_bootstrap", 0), getattr(self, "bootstrap_weights", MULTIPLIERS[0])
        return Bootstrap.requested(n_draws, weights, self.random_state, notes)

    def _describe_outcome(self, name: object) -> tuple[str, str]:
        return "Outcome", f"{name}{'' if self.weights is None else f', weighted by {self.weights}'}"

    def _run(self, work: Callable[[Notes], T], stacklevel: int = 3) -> tuple[T, tuple[str, ...]]:
        """Do the work of a public method, issue its warnings, and return its notes too."""
        rules = {name: parameter.rule for name, parameter in VOCABULARY.items()}
        p.check(self.get_params(deep=False), {**rules, **self._rules})
        notes = Notes()
        try:
            with progress.shown(self.progress), serial_blas:
                outcome = work(notes)
        except DataError as error:
            for text in notes.warnings:  # what was dropped is often the cause
                error.add_note(f"Before this: {text}")
            raise
        for text in notes.warnings:
            warnings.warn(text, DiDWarning, stacklevel=stacklevel)
        return outcome, tuple(notes.texts)

    def _refuse(self, arguments: Mapping[str, Any]) -> None:
        for name in arguments:
            if name in self.get_params(deep=False):
                raise ParameterError(
                    f"`{name}` belongs in the constructor: {type(self).__name__}({name}=...).fit(df)."
                )
            raise ParameterError(
                f"`fit` takes the data alone, and got `{name}`. Columns and options belong in the "
                f"constructor, which takes {', '.join(self.get_params(deep=False))}."
            )
