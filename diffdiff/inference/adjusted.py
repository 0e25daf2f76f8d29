"""The variance of scores, with a factor for the number of clusters and a term that no score holds."""

from dataclasses import dataclass
from typing import cast

from diffdiff.arrays import Floats, Sparse
from diffdiff.inference.covariance import AdjustedCovariance, Covariance, FactoredCovariance
from diffdiff.inference.scores import ScoreSums
from diffdiff.inference.variance import Variance


@dataclass(frozen=True, kw_only=True)
class AdjustedVariance(Variance):
    """c Σ S S' + E, where c is C / (C − 1) if the C clusters are larger than units, and otherwise 1."""

    n_units: int
    extra: Floats | None = None  # E: (columns, columns)

    @property
    def grouped(self) -> bool:
        """Are the clusters larger than units?"""
        return self.n_clusters < self.n_units

    @property
    def factor(self) -> float:
        return self.n_clusters / max(self.n_clusters - 1, 1) if self.grouped else 1.0

    def covariance(self, sums: ScoreSums, loadings: Sparse, scale: Floats) -> Covariance:
        plain = cast(FactoredCovariance, super().covariance(sums, loadings, scale))
        return AdjustedCovariance(**vars(plain), factor=self.factor, extra=self.extra)
