"""The outcome and the covariates, as the weights see them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from diffdiff.arrays import Bools, Floats, Ints
from diffdiff.data.wide import WidePanel
from diffdiff.estimators.wide_sample import inverse_of


@dataclass(frozen=True)
class Layers:
    panel: WidePanel
    projected: bool  # is Xβ taken out first, as in Kranz (2022)?

    def given(self, controls: Ints) -> Floats:
        """(layers, units, periods): Y and each X, or else Y − Xβ alone."""
        if not self.projected:
            return self._stacked
        return (self.panel.y - np.tensordot(self.projection(controls)[0], self.panel.x, 1))[None]

    def projection(self, controls: Ints) -> tuple[Floats, Bools]:
        """β from the controls, with unit and period effects; and which terms are not redundant."""
        left = self._stacked[:, controls]
        for axis in (2, 1):
            left -= left.mean(axis=axis, keepdims=True)
        y, x = np.split(left.reshape(len(left), -1), [1])
        inverse = inverse_of(x, self.panel)
        return inverse.solve(x @ y[0]), inverse.kept

    @cached_property
    def _stacked(self) -> Floats:
        return np.concatenate([self.panel.y[None], self.panel.x])
