"""The results of extended two-way fixed effects."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from diffdiff.inference.wald import HypothesisTest, pretrend_test
from diffdiff.results.effects import Effects
from diffdiff.results.row_means import RowMeans
from diffdiff.results.staggered import StaggeredResults


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class WooldridgeResults(StaggeredResults):
    """Adds `link_effects`. All other effects are in the outcome's units."""

    _link_cells: RowMeans

    @cached_property
    def link_effects(self) -> Effects:
        """`group_time` on the scale of the index: in log odds, in log points, or for OLS as it is."""
        return self._link_cells.group_time()

    @cached_property
    def pretrend_test(self) -> HypothesisTest:
        """The Wald test that the `link_effects` before adoption and anticipation are all 0."""
        if self.base_period == "none":
            return HypothesisTest.unavailable("only control_group='never_treated' gives placebo effects")
        link, placebos = self._link_cells, self._pre_cells
        placebos = placebos[np.isfinite(link.estimate[placebos])]
        return pretrend_test(placebos, link.estimate, link.covariance, self.df)
