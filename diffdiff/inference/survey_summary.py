"""What results say of a survey's design."""

import math
from dataclasses import dataclass

from diffdiff.errors import count


@dataclass(frozen=True)
class SurveySummary:
    """The design, on the rows that were used. The weights are those of the rows or units that have scores.

    `design_effect` is the variance of `att` over what it would be in a simple random sample of their
    number, and `effective_n` is Kish's (Σ w)² / Σ w². Columns of replicates do not tell strata or PSUs.
    """

    n_strata: int | None
    n_psu: int | None
    n_replicates: int
    sum_weights: float
    effective_n: float
    design_effect: float

    def __str__(self) -> str:
        parts = (
            [f"{self.n_strata:,} {'stratum' if self.n_strata == 1 else 'strata'}"] if self.n_strata else []
        )
        parts += [count(self.n_psu, "PSU")] if self.n_psu else []
        parts += [count(self.n_replicates, "replicate")] if self.n_replicates else []
        total = f"{self.sum_weights:{',.0f' if self.sum_weights >= 1000 else '.4g'}}"
        effect = "" if math.isnan(self.design_effect) else f", design effect {self.design_effect:.2f}"
        return f"{', '.join(parts)}; sum of weights {total}, effective n {self.effective_n:,.0f}{effect}"
