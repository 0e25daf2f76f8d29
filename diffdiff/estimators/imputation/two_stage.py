"""The two-stage estimator of Gardner (2022)."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import sparse

from diffdiff.arrays import ratio
from diffdiff.base import estimator
from diffdiff.errors import Notes
from diffdiff.estimators.imputation.base import Imputing
from diffdiff.estimators.imputation.gaps import Gaps, totals
from diffdiff.inference.parts import Local, Part
from diffdiff.ols.blocks import Chunk
from diffdiff.results.imputation import TwoStageResults
from diffdiff.results.row_means import RowMeans


@estimator
class TwoStageDiD(Imputing[TwoStageResults]):
    """Fit unit and period effects on the untreated rows, and average what they leave of the treated ones.

    The effects are those of `ImputationDiD`. The standard errors are the GMM ones of both stages, which
    count differences in effects between the rows of an average as noise.

    Parameters
    ----------
    outcome, unit, time : str
        Column names. `unit` may be left out with ``panel=False``, where cohort effects replace its own.
    cluster : str or list of str, optional
        One column besides `unit`, which is the default.
    unidentified : {"drop", "raise"}, default "drop"
        What to do with treated rows that cannot be imputed, such as those of the always treated.
    n_bootstrap : int, default 0
        Multiplier bootstrap draws, for standard errors and bands. 0 gives analytic ones.

    Attributes
    ----------
    results_ : TwoStageResults
        `att`, `se`, `group_time`, `aggregate`, `notes` and more.

    Examples
    --------
    >>> import diffdiff as dd
    >>> df = dd.datasets.make_staggered(effect=2.0, random_state=0)
    >>> est = dd.TwoStageDiD(outcome="outcome", unit="unit", time="time", first_treat="first_treat")
    >>> round(est.fit(df).results_.att)
    2
    """

    def _fit(self, df: Any, notes: Notes) -> TwoStageResults:
        stage, exposed = self._sample(df, notes)
        table, variance = stage.table, self._variance(stage, notes)
        gaps = Gaps.of(stage, exposed | table.adopting)
        n_rows = np.concatenate([table.rows[gaps.cells], np.zeros(len(gaps), dtype=np.int64)])
        cells = RowMeans(
            **table.cell_fields(gaps.cells),
            estimate=gaps.estimate,
            reference=np.zeros(len(gaps), dtype=bool),
            size=gaps.size,
            covariance=self._covariance(gaps, variance, [_second_stage_error(gaps)], n_rows),
            reporting=self._reporting,
            listed=exposed[gaps.cells],
            cohort_weight=table.unit_weight(self.panel),
        )
        return TwoStageResults._from_cells(cells, notes, **self._fields(stage, variance, "GMM"))


def _second_stage_error(gaps: Gaps) -> Part:
    """Σ w (r − θ) for each cell's mean θ, and Σ w for its size. They give any average's Σ a (r − θ)."""
    columns, n, nested = gaps.columns(), len(gaps), gaps.stage.model.nested
    theta = np.nan_to_num(gaps.estimate)

    def scores(chunk: Chunk) -> Iterator[Local]:
        for block in chunk:
            cells, w, wr = totals(block, columns, by_level=nested)
            yield np.concatenate([cells, n + cells]), np.concatenate([wr - theta[cells, None] * w, w])

    return Part(np.arange(2 * n), sparse.diags_array(np.append(ratio(1, gaps.size), np.ones(n))), scores)
