"""The imputation estimator of Borusyak, Jaravel and Spiess (2024)."""

from collections.abc import Mapping
from functools import partial
from typing import Any, ClassVar

import numpy as np

from diffdiff import parameters as p
from diffdiff.base import estimator
from diffdiff.errors import Notes
from diffdiff.estimators.imputation.auxiliary import Auxiliary
from diffdiff.estimators.imputation.base import Imputing
from diffdiff.estimators.imputation.cautions import report_small_groups
from diffdiff.estimators.imputation.gaps import Gaps
from diffdiff.estimators.imputation.leads import Leads
from diffdiff.results.imputation import ImputationResults, ImputedMeans
from diffdiff.results.pieces import PARTITIONS, Pieces


@estimator
class ImputationDiD(Imputing[ImputationResults]):
    """Fit unit and period effects on the untreated rows, impute the treated ones, and average the gaps.

    Effects may differ freely between rows. If trends are parallel in all periods and the errors are
    independent with one variance, no other linear unbiased estimator is more precise.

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
    auxiliary_partition : {"cohort_time", "cohort", "event_time", "pooled"}, default "cohort_time"
        The groups of treated rows that share a mean effect in the variance. What effects differ by within
        a group counts as noise, so a coarser partition is more conservative.
    leave_one_out : bool, default False
        Compare each cluster with the mean of the others, which removes the variance's downward bias in
        small groups.
    n_leads : int, optional
        Leads in the regression that tests for trends. By default as many as are identified, at most 5.

    Attributes
    ----------
    results_ : ImputationResults
        `att`, `se`, `group_time`, `aggregate`, `pretrend_test`, `notes` and more.

    Examples
    --------
    >>> import diffdiff as dd
    >>> df = dd.datasets.make_staggered(effect=2.0, random_state=0)
    >>> est = dd.ImputationDiD(outcome="outcome", unit="unit", time="time", first_treat="first_treat")
    >>> round(est.fit(df).results_.att)
    2
    """

    _rules: ClassVar[Mapping[str, p.Rule]] = {
        **Imputing._rules,
        "auxiliary_partition": p.one_of(*PARTITIONS),
        "leave_one_out": p.FLAG,
        "n_leads": p.optional(p.whole_number(0)),
    }

    auxiliary_partition: str = "cohort_time"
    leave_one_out: bool = False
    n_leads: int | None = None

    def _fit(self, df: Any, notes: Notes) -> ImputationResults:
        stage, exposed = self._sample(df, notes)
        table, variance = stage.table, self._variance(stage, notes)
        gaps, leads = Gaps.of(stage, exposed), Leads.fit(stage, self.n_leads, variance)
        (cohort, period), e = np.nonzero(exposed), table.event_time[exposed]
        pieces, members = Pieces.of(self.auxiliary_partition, cohort, period, e, gaps.size > 0)
        auxiliary = Auxiliary.fit(gaps, members, self.leave_one_out)
        undefined, method = auxiliary.undefined(), []
        if not variance.by_refits:
            report_small_groups(auxiliary, pieces, undefined, self.auxiliary_partition, notes)
            method = [f"{self.auxiliary_partition} partition{', leave-one-out' * bool(self.leave_one_out)}"]
        elif self.leave_one_out or self.auxiliary_partition != "cohort_time":
            notes.add("`auxiliary_partition` and `leave_one_out` were not used in the refits' variance.")

        n_cells = len(gaps) + len(leads)
        own = [auxiliary.error(n_cells + np.arange(len(pieces)), undefined)]
        own += [leads.error(np.arange(len(gaps), n_cells))] if len(leads) else []
        n_rows = np.zeros(n_cells + len(pieces), dtype=np.int64)
        n_rows[:n_cells] = np.append(table.rows[exposed], np.full(len(leads), len(table.data)))
        listed = np.arange(n_cells) < len(gaps)
        kind = partial(ImputedMeans, listed=listed, pieces=pieces, leads=leads.event_time)
        cells = self._effects(kind, gaps, leads, variance, own, n_rows)
        fields = self._fields(stage, variance, *method)
        return ImputationResults._from_cells(cells, notes, bool(undefined.any()), _lead_df=leads.df, **fields)
