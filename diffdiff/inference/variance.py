"""The one place where an estimator's scores become a covariance, whatever the user asked for."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Self

import numpy as np

from diffdiff.arrays import Floats, Sparse
from diffdiff.errors import Notes, count
from diffdiff.inference.bootstrap import Bootstrap
from diffdiff.inference.covariance import AdjustedCovariance, Covariance, FactoredCovariance
from diffdiff.inference.scores import Clustered, Scores, ScoreSums, sum_scores

FEW_CLUSTERS = 30
ONE_CLUSTER = "There is only 1 cluster, so there are no standard errors. Choose a finer `cluster`."
ROUNDING = 1e-14  # a standard error up to this share of an estimate's scale is rounding error


@dataclass(frozen=True)
class Variance:
    """c Σ S S' + E over M clusters, and the multiplier bootstrap if asked for, which has no c and no E."""

    n_clusters: int
    bootstrap: Bootstrap | None
    corrected: bool = False  # is c M / (M − 1), rather than 1?
    extra: Floats | None = None  # E: (columns, columns), a term that no score holds

    @classmethod
    def clustered(cls, n_clusters: int, bootstrap: Bootstrap | None, notes: Notes) -> Self:
        if n_clusters == 1:
            notes.warn(ONE_CLUSTER)
        elif n_clusters < FEW_CLUSTERS:
            notes.warn(
                f"There are only {count(n_clusters, 'cluster')}. With fewer than {FEW_CLUSTERS}, standard "
                "errors tend to be too small and intervals too narrow."
            )
        return cls(n_clusters, bootstrap)

    @property
    def factor(self) -> float:
        return self.n_clusters / max(self.n_clusters - 1, 1) if self.corrected else 1.0

    def sums(self, scores: Iterable[Scores], chunk: Clustered, n_columns: int) -> ScoreSums:
        """The pass over one chunk."""
        return sum_scores(scores, chunk, n_columns, self.bootstrap)

    def covariance(self, sums: ScoreSums, loadings: Sparse, scale: Floats) -> Covariance:
        """Of the estimates with influence loadings · scores, computed from numbers of about `scale`."""
        resolution = ROUNDING * scale if self.n_clusters > 1 else np.full(len(scale), np.inf)
        parts = loadings.tocsr(), sums.roots(), sums.draws, resolution
        if self.corrected or self.extra is not None:
            return AdjustedCovariance(*parts, factor=self.factor, extra=self.extra)
        return FactoredCovariance(*parts)

    def describe(self, clustered_by: str | None) -> str:
        kind = "robust" if clustered_by is None else f"clustered by {clustered_by}"
        return f"{self.bootstrap or 'analytic'}, {kind}"
