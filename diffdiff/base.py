"""What every estimator does around its method: check parameters, show progress, warn, and keep results."""

import warnings
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any, ClassVar, Generic, Self, TypeVar

from sklearn.base import BaseEstimator
from sklearn.utils.metadata_routing import UNUSED
from sklearn.utils.validation import check_is_fitted

from diffdiff import parameters as p
from diffdiff import progress
from diffdiff.errors import DataError, DiDWarning, Notes, ParameterError
from diffdiff.inference.bootstrap import MULTIPLIERS
from diffdiff.linalg.threads import serial_blas
from diffdiff.results.base import Results
from diffdiff.results.summary import Summary

if TYPE_CHECKING:
    from matplotlib.axes import Axes

R = TypeVar("R", bound=Results)

# The parameters that mean the same in every estimator that takes them.
VOCABULARY = {
    "outcome": p.COLUMN,
    "unit": p.optional(p.COLUMN),
    "time": p.COLUMN,
    "first_treat": p.optional(p.COLUMN),
    "treatment": p.optional(p.COLUMN),
    "covariates": p.optional(p.COVARIATES),
    "weights": p.optional(p.COLUMN),
    "cluster": p.optional(p.COLUMNS),
    "method": p.one_of("dr", "ipw", "reg"),
    "control_group": p.one_of("never_treated", "not_yet_treated"),
    "anticipation": p.NOT_NEGATIVE,
    "panel": p.FLAG,
    "n_bootstrap": p.DRAWS,
    "bootstrap_weights": p.one_of(*MULTIPLIERS),
    "missing": p.one_of("drop", "raise"),
    "rank_deficient_action": p.one_of("warn", "error", "silent"),
    "alpha": p.PROBABILITY,
    "random_state": p.SEED,
    "n_jobs": p.JOBS,
    "progress": p.FLAG,
}


class Estimator(BaseEstimator, ABC, Generic[R]):
    """A subclass stores its parameters, gives rules for those outside the vocabulary, and writes `_fit`."""

    _rules: ClassVar[Mapping[str, p.Rule]] = {}
    __metadata_request__fit: ClassVar[dict[str, str]] = {"df": UNUSED}  # it is scikit-learn's X

    progress: bool
    results_: R

    def fit(self, df: Any, y: None = None, **misplaced: Any) -> Self:
        """Estimate, and set `results_`.

        Parameters
        ----------
        df : pandas, Polars or Arrow frame
            One row for each unit and period. It is never changed.
        y : None
            There for scikit-learn's pipelines. The outcome is a column of `df`.
        """
        self.__dict__.pop("results_", None)
        self._refuse({"outcome": y, **misplaced} if y is not None else misplaced)
        p.check(self.get_params(deep=False), {**VOCABULARY, **self._rules})
        notes = Notes()
        try:
            with progress.shown(self.progress), serial_blas:
                results = self._fit(df, notes)
        except DataError as error:
            for text in notes.warnings:  # what was dropped is often the cause
                error.add_note(f"Before this: {text}")
            raise
        self.results_ = replace(results, notes=tuple(notes.texts))
        for text in notes.warnings:
            warnings.warn(text, DiDWarning, stacklevel=2)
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
