"""Which of a formula's terms is the effect, and which are its main effects."""

import re

import numpy as np

from diffdiff.data.formulas import Computed, Formula
from diffdiff.data.observations import Kind, Reader, Term
from diffdiff.errors import DataError, ParameterError, examples


def formula_terms(reader: Reader, effect_term: str | None) -> list[Term]:
    """The main effects, the effect, and then the covariates in the order in which they are written."""
    formula = reader.usable.covariates.formula
    assert formula is not None
    written = [frozenset(factors) for factors in formula.written_terms()]
    columns = [column for column in reader.usable.terms if isinstance(column, Computed)]
    columns.sort(key=lambda column: written.index(frozenset(column.factors)))
    if not columns:
        raise DataError(f"The terms of `formula` have one level each, so none is left.{formula.pointing()}")
    effect = _default(formula, columns, reader) if effect_term is None else _named(effect_term, columns)
    if wider := [column.name for column in columns if set(column.factors) > set(effect.factors)]:
        reader.notes.add(
            f"{effect.name} is also part of {examples(wider)}, so `att` is its effect where that is 0."
        )

    def kind(column: Computed) -> Kind:
        return (
            "effect"
            if column is effect
            else "main"
            if set(column.factors) < set(effect.factors)
            else "covariate"
        )

    describe = reader.usable.covariates.describe
    terms = [
        Term(column.name, describe(column.name), kind(column), column.values.to_numpy()) for column in columns
    ]
    return sorted(terms, key=lambda term: ("main", "effect", "covariate").index(term.kind))


def _named(effect_term: str, columns: list[Computed]) -> Computed:
    """By the name of its column or of its term, however that is spaced and its factors are ordered."""

    def parts(text: object) -> set[str]:
        return set(re.sub(r"[\s`]", "", str(text)).split(":"))

    for found in (
        [column for column in columns if column.name == effect_term],
        [column for column in columns if parts(column.name) == parts(effect_term)],
        [column for column in columns if parts(":".join(column.factors)) == parts(effect_term)],
    ):
        if len(found) == 1:
            return found[0]
    raise ParameterError(
        f"`effect_term` must name one column of the formula; got {effect_term!r}. "
        f"Its columns are {examples((column.name for column in found or columns), 12)}."
    )


def _default(formula: Formula, columns: list[Computed], reader: Reader) -> Computed:
    """The first product of two 0/1 columns, or else the first term."""

    def is_binary(factor: str) -> bool:
        made = [column for column in columns if column.factors == (factor,)]
        if not made:  # it has no main effect
            is_name = factor in reader.usable.covariates.names
            alone = Formula.of("formula", f"`{factor}`" if is_name else factor)
            made = alone.evaluate(reader.usable.playing("covariate"), "covariate")
        return len(made) == 1 and bool(np.isin(made[0].values, (0, 1)).all())

    products = [column for column in columns if len(column.factors) == 2]
    effect = next((column for column in products if all(map(is_binary, column.factors))), columns[0])
    same_term = [column.name for column in columns if column.factors == effect.factors]
    levels = re.findall(r"\[(?:T\.)?([^]]*)\](?::|$)", str(effect.name))
    if len(same_term) > 1 or not set(levels) <= {"1", "1.0", "True"}:
        raise DataError(
            f"The effect would be {reader.usable.covariates.describe(effect.name)}, whose categories do not "
            f"say who is treated. Recode them as 0 and 1, or choose among {examples(same_term)} with "
            "`effect_term`."
        )
    if len(effect.factors) != 2 and (
        others := [c.name for c in products if set(effect.factors) < set(c.factors)]
    ):
        reader.notes.warn(
            f"`att` is the coefficient on {effect.name}, the first term, as {examples(others)} is not a "
            "product of two 0/1 columns. Recode the columns, or choose the effect with `effect_term`."
        )
    return effect
