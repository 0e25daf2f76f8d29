"""The covariates that an estimator keeps, to project its effects on."""

from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from diffdiff import parameters as p
from diffdiff.arrays import Ints
from diffdiff.data.frames import Table
from diffdiff.data.reading import Usable, read_columns
from diffdiff.data.roles import Roles
from diffdiff.data.vectors import as_frame
from diffdiff.errors import DataError, Notes, count, listing


class Sources(NamedTuple):
    """Their columns on the estimator's rows, and where those rows lie in the frame of the fit."""

    frame: pd.DataFrame
    position: Ints
    n_whole: int

    @classmethod
    def of(cls, usable: Usable, rows: Ints) -> Self:
        """`rows` are among the usable ones."""
        columns = {column.name: column.values.array.take(rows) for column in usable.playing("covariate")}
        frame = pd.DataFrame(columns, index=pd.RangeIndex(len(rows)))
        return cls(frame, np.arange(usable.n_whole)[usable.rows][rows], usable.n_whole)

    def choose(self, covariates: Any, notes: Notes) -> pd.DataFrame:
        """From names or a formula; or else from a frame or an array that has the rows of the fit's frame."""
        if covariates is None or p.COLUMNS.allows(covariates):
            return self._own(covariates, notes)
        if len(frame := as_frame(covariates)) != self.n_whole:
            raise DataError(
                f"`covariates` has {count(len(frame), 'row')}, but the frame of the fit had "
                f"{self.n_whole:,}. They are matched by position."
            )
        return frame.iloc[self.position]

    def _own(self, covariates: Any, notes: Notes) -> pd.DataFrame:
        try:
            if isinstance(covariates, str) and covariates not in self.frame:
                roles = Roles(covariates=covariates)
                terms = read_columns(self.frame, roles, "drop", notes, gaps_in_covariates=True).terms
                return pd.DataFrame({term.name: term.values for term in terms}, index=self.frame.index)
            for name in p.listed(covariates):
                Table(self.frame).check("covariate", name)
        except DataError as error:
            raise DataError(
                f"{error} The fit keeps only its own covariates, "
                f"{listing(f'[{name}]' for name in self.frame)}. For others, pass columns of its frame, such "
                "as df[['age']]."
            ) from None
        return self.frame[list(dict.fromkeys(p.listed(covariates)))]
