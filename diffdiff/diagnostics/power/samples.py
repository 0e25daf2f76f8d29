"""Simulated data sets, with the columns that an estimator names."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from diffdiff.arrays import Ints
from diffdiff.data.formulas import ModelFormula
from diffdiff.data.reading import absorbed_columns
from diffdiff.data.roles import Roles
from diffdiff.diagnostics.power.noise import Noise
from diffdiff.errors import ParameterError, listing
from diffdiff.parameters import listed

# A column with two roles takes the later one's values.
WRITTEN = ("unit", "cluster", "time", "first_treat", "treatment", "treated", "post", "outcome")


@dataclass(frozen=True)
class Sampler:
    """A generator like the user's own. Periods count from 1."""

    noise: Noise
    scale: float
    panel: bool
    adoption: Ints
    columns: dict[Hashable, str]  # the role of each

    def __call__(
        self, effect: float, n_treated: int, n_control: int, rng: np.random.Generator
    ) -> pd.DataFrame:
        # The groups take turns, so that samples of nearby sizes share most units, and their powers are close.
        drawn = self.scale * self.noise.draw(2 * max(n_treated, n_control), rng)
        errors = np.concatenate([drawn[::2][:n_treated], drawn[1::2][:n_control]])
        cluster, member, period = np.indices(errors.shape).reshape(3, -1)
        start = np.append(np.resize(self.adoption, n_treated), np.zeros(n_control, dtype=int))[cluster]
        treatment = (start > 0) & (period + 1 >= start)
        values = {
            "cluster": cluster,
            "unit": cluster * errors.shape[1] + member if self.panel else np.arange(errors.size),
            "time": period + 1,
            "first_treat": start,
            "treatment": treatment.astype(int),
            "treated": (start > 0).astype(int),
            "post": (period + 1 >= self.adoption[0]).astype(int),
            "outcome": errors.ravel() + effect * treatment,
        }
        return pd.DataFrame({name: values[role] for name, role in self.columns.items()})


def columns_to_write(estimator: Any) -> dict[Hashable, str]:
    """The role of each column that the estimator names. Raises if one has no role that can be simulated."""
    roles = Roles.of(estimator)
    named = roles.named() + roles.of_survey() + [("covariate", name) for name in listed(roles.covariates)]
    named += [("absorb", name) for entry in listed(roles.absorb) for name in absorbed_columns(entry, [])]
    named += [] if roles.formula is None else _in_formula(ModelFormula.parse(roles.formula))
    named += [("cluster", name) for name in roles.clusters if name == roles.unit]
    others = {name for role, name in named if role != "cluster" and role in WRITTEN}
    clusters = [name for role, name in named if role == "cluster" and name not in others]
    columns = {
        name: role for role in WRITTEN for given, name in named if given == role and name not in clusters[1:]
    }
    unknown = [f"[{name}]" for role, name in named if name not in columns or role == "covariate"]
    if unknown:
        raise ParameterError(
            f"The `estimator` names {listing(dict.fromkeys(unknown))}, which the simulation cannot write. It "
            f"writes one column for each of {', '.join(WRITTEN)}, and of a formula only the outcome and a "
            "product such as treated*post. For anything else, pass a `generator`."
        )
    return columns


def _in_formula(formula: ModelFormula) -> list[tuple[str, Hashable]]:
    """A product a*b or a:b is the same model whichever of the two is `treated`."""
    terms = formula.terms.written_terms()
    factors = list(dict.fromkeys(factor for term in terms for factor in term))
    is_product = len(factors) == 2 and sorted(map(len, terms)) in ([2], [1, 1, 2])
    parts = (
        ("treated", "post") if is_product and not formula.terms.expressions else ["covariate"] * len(factors)
    )
    outcome = (
        "covariate" if formula.outcome.name is None else "outcome",
        formula.outcome.name or formula.outcome.text,
    )
    absorbed = [("absorb", part.name) for effect in formula.absorbed for part in effect]
    return [outcome, *zip(parts, factors, strict=True), *absorbed]
