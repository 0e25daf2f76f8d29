"""Which fits a weighting makes: for the treated cells, and for the placebos that tune it."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from diffdiff.arrays import Ints
from diffdiff.data.grid import Grid
from diffdiff.errors import examples
from diffdiff.estimators.trop.model import Target, last_periods, one_cell


@dataclass(frozen=True)
class Local:
    """One fit for each cell."""

    grid: Grid
    held_out = "cell"

    def treated(self, times: Ints) -> list[Target]:
        cells = np.argwhere(self.grid.treated & (times > 0)[:, None])
        return [one_cell(unit, period, times) for unit, period in cells]

    def candidates(self) -> Ints:
        return np.flatnonzero(self.grid.untreated)

    def placebos(self, chosen: Ints) -> list[Target]:
        times = np.ones(len(self.grid), dtype=np.int64)
        return [one_cell(*divmod(int(cell), len(self.grid.periods)), times) for cell in chosen]


@dataclass(frozen=True)
class Global:
    """One fit for all treated cells, which start together and last to the end."""

    grid: Grid
    first: int  # the position of the first treated period
    held_out = "never-treated unit"

    @classmethod
    def of(cls, grid: Grid) -> Self:
        first = int(grid.treated.any(axis=0).argmax())
        if grid.switches or grid.untreated[grid.adopts, first:].any():
            problem = "switches off" if grid.switches else f"has the starts {examples(grid.cohort_labels)}"
            raise grid.adoption.error(
                f"{problem}, but weighting='global' needs one start and a treatment that stays on. Pass "
                "weighting='local'."
            )
        return cls(grid, first)

    def treated(self, times: Ints) -> list[Target]:
        units = np.flatnonzero(self.grid.adopts & (times > 0))
        return [last_periods(units, self.first, len(self.grid.periods), times)] if len(units) else []

    def candidates(self) -> Ints:
        return np.flatnonzero(~self.grid.adopts)

    def placebos(self, chosen: Ints) -> list[Target]:
        times = 1 * ~self.grid.adopts
        return [last_periods(unit, self.first, len(self.grid.periods), times) for unit in chosen[:, None]]


Design = Local | Global
