"""The two estimators of Arkhangelsky, Athey, Hirshberg, Imbens and Wager (2021)."""

from typing import Any, ClassVar

from diffdiff.base import estimator
from diffdiff.errors import Notes, ParameterError
from diffdiff.estimators.synthetic.base import Synthetic
from diffdiff.results.synthetic import SyntheticResults


@estimator
class SyntheticDiD(Synthetic):
    """Difference-in-differences against controls that are weighted to share the treated units' trend.

    Unit weights make the never treated move as the treated did before adoption, and time weights pick the
    earlier periods that are most like the later ones. Each cohort has weights of its own.

    Parameters
    ----------
    weights : str, optional
        Column of sampling weights, constant within a unit. Only the treated units' count.
    zeta_omega, zeta_lambda : float, optional
        Ridge penalties on the unit and time weights, in the outcome's units. By default σ times the fourth
        root of the cohort's treated rows, and 1e-6 σ. σ is the noise level: the standard deviation of the
        controls' changes from one period to the next, before adoption.

    Attributes
    ----------
    results_ : SyntheticResults
        `att`, `se`, `unit_weights`, `time_weights`, `trajectories`, `aggregate`, `notes` and more.

    Examples
    --------
    >>> import diffdiff as dd
    >>> df = dd.datasets.make_factor_panel(effect=2.0, random_state=0)
    >>> roles = dict(outcome="outcome", unit="unit", time="time", treatment="treatment")
    >>> round(dd.SyntheticDiD(**roles, vcov="jackknife").fit(df).results_.att)
    2
    """

    _differences: ClassVar[bool] = True


@estimator
class SyntheticControl(Synthetic):
    """The gap between the treated and a weighted mean of controls that matches their earlier outcomes.

    It matches levels, so the treated must lie within the range of the never treated. There are no time
    weights, and no predictors other than the earlier outcomes.

    Parameters
    ----------
    weights : str, optional
        Column of sampling weights, constant within a unit. Only the treated units' count.
    zeta_omega : float, optional
        Ridge penalty on the unit weights, in the outcome's units. By default 1e-6 σ, where σ is the standard
        deviation of the controls' changes from one period to the next, before adoption.
    zeta_lambda : None
        There so that parameters pass between this and `SyntheticDiD`.

    Attributes
    ----------
    results_ : SyntheticResults
        `att`, `se`, `unit_weights`, `trajectories`, `pre_rmse`, `aggregate`, `notes` and more.

    Examples
    --------
    >>> import diffdiff as dd
    >>> df = dd.datasets.make_factor_panel(n_treated=1, effect=2.0, noise=0.2, random_state=0)
    >>> roles = dict(outcome="outcome", unit="unit", time="time", treatment="treatment")
    >>> round(dd.SyntheticControl(**roles).fit(df).results_.att)
    2
    """

    _differences: ClassVar[bool] = False

    def _fit(self, df: Any, notes: Notes) -> SyntheticResults:
        if self.zeta_lambda is not None:
            raise ParameterError("`zeta_lambda` is a penalty on time weights, and SyntheticControl has none.")
        if self.vcov == "jackknife":
            notes.warn(
                "The jackknife holds the weights fixed, which Arkhangelsky et al. advise against for "
                "synthetic control: with its few large weights, the variance tends to be too large. Pass "
                "vcov='placebo' or 'bootstrap'."
            )
        return super()._fit(df, notes)
