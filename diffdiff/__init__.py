"""Difference-in-differences for Python, as scikit-learn estimators."""

from diffdiff import datasets
from diffdiff.errors import DataError, DiDWarning
from diffdiff.estimators.staggered.callaway_santanna import CallawaySantAnna
from diffdiff.results.effects import Effects

__version__ = "0.1.0"

__all__ = ["CallawaySantAnna", "DataError", "DiDWarning", "Effects", "datasets"]
