"""Turn a list of columns, or a formula, into the numeric terms of a design matrix."""

import ast
import builtins
import re
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from diffdiff.data.columns import (
    Column,
    encode,
    has_number_dtype,
    is_number,
    read_number,
    read_numbers,
    text_first,
)
from diffdiff.errors import DataError, Notes, ParameterError, count, examples, listing

MAX_LEVELS = 1_000


@dataclass(frozen=True)
class Covariates:
    """What the user asked for: the columns to read, and the formula on them if there is one."""

    names: list[Hashable]
    formula: str | None = None

    @classmethod
    def parse(cls, given: str | Sequence[Hashable] | None, available: list[Hashable]) -> Self:
        if not isinstance(given, str):
            return cls(list(given or ()))
        if given in available:
            return cls([given])
        return cls(list(dict.fromkeys(_formula_names(given, available))), given)

    def typed(self, column: Column, notes: Notes) -> Column:
        """Read a source column as float64 or as a categorical."""
        if self._only_as_categories(column):
            return _as_categorical(column)
        if has_number_dtype(column.values):
            return column.holding(read_numbers(column))
        if isinstance(column.values.dtype, pd.CategoricalDtype):
            return _as_categorical(column)
        labels = encode(column.values)[1].dropna()
        if not all(isinstance(label, str) for label in labels) or len(labels) == 0:
            return column.holding(read_numbers(column))
        _refuse_numbers_as_text(labels, column)
        notes.add(f"Read the text in the {column} as categories ({count(len(labels), 'level')}).")
        return _as_categorical(column)

    def _only_as_categories(self, column: Column) -> bool:
        """Does the formula use the column in C() alone? Then it holds labels, not floats."""
        formula = self.formula or ""
        n_in_c = len(re.findall(rf"\bC\(\s*`?{re.escape(str(column.name))}`?\s*[,)]", formula))
        if not 0 < n_in_c == _mentions(column.name, formula):
            return False
        return not (column.values.dtype.kind == "f" and np.isinf(read_numbers(column)).any())

    def terms(self, sources: Sequence[Column]) -> list[Column]:
        """The float64 columns of the design, without an intercept."""
        sources = [_without_unused_levels(source) for source in sources]
        if self.formula is not None:
            return _evaluate(self.formula, sources)
        return [term for source in sources for term in _expand(source)]

    def describe(self, term: Hashable) -> str:
        """Name a term for a message, with the user's columns in brackets."""
        if term in self.names:
            return f"[{term}]"
        expression = re.sub(r"\[T\.[^]]*\]", "", str(term))
        sources = [name for name in self.names if _mentions(name, expression)]
        return f"{term} (from {listing(f'[{name}]' for name in sources)})" if sources else str(term)


def _mentions(name: Hashable, expression: str) -> int:
    """How often the name stands in the expression as a whole word."""
    return len(re.findall(rf"(?<!\w){re.escape(str(name))}(?!\w)", expression))


def report_redundant(terms: str, action: str, notes: Notes) -> None:
    """Apply `rank_deficient_action` to the terms that add nothing to the ones before them."""
    if action == "error":
        raise DataError(
            f"Constant or collinear covariates: {terms}. "
            "Leave them out, or pass rank_deficient_action='warn'."
        )
    (notes.warn if action == "warn" else notes.add)(f"Dropped constant or collinear covariates: {terms}.")


def _refuse_numbers_as_text(labels: pd.Index, column: Column) -> None:
    """Text is categories, unless it is a measurement that was read as text. "01", "02" are codes."""
    numeric = [read_number(re.sub(r"[,$€£%\s]", "", label)) is not None for label in labels]
    if np.mean(numeric) > 0.5 and not all(label.isdigit() for label in labels):
        shown = text_first(labels)
        raise column.error(
            f"holds numbers as text: {examples(shown)}. Convert it with pandas.to_numeric, with NaN where "
            "a value is missing; or, if these are categories, with astype('category')."
        )


def _as_categorical(column: Column) -> Column:
    if isinstance(column.values.dtype, pd.CategoricalDtype):
        return column
    codes, labels = encode(column.values)
    levels = sorted(labels.dropna(), key=lambda label: (0, label) if is_number(label) else (1, str(label)))
    categories = pd.Index(levels, dtype=object, tupleize_cols=False)
    return column.holding(pd.Categorical.from_codes(categories.get_indexer(labels)[codes], categories))


def _without_unused_levels(column: Column) -> Column:
    if has_number_dtype(column.values):
        return column
    values = column.values.cat.remove_unused_categories()
    if len(levels := values.cat.categories) > MAX_LEVELS:
        raise column.error(
            f"has {count(len(levels), 'level')} ({examples(levels[:3])}, ...), and the limit is "
            f"{MAX_LEVELS:,}. If it is an id, leave it out; otherwise group its levels."
        )
    return column.holding(values.array)


def _expand(column: Column) -> list[Column]:
    """A number stands for itself, and a categorical for a dummy on each level but its first."""
    if has_number_dtype(column.values):
        return [column]
    codes, levels = column.values.cat.codes.to_numpy(), column.values.cat.categories
    if len(levels) == 1:  # a constant, which the rank check reports by name
        return [column.holding(np.zeros(len(codes)))]
    return [
        Column(column.role, f"{column.name}[T.{levels[j]}]", pd.Series(codes == j, dtype=float))
        for j in range(1, len(levels))
    ]


def _parse(formula: str) -> Any:
    from formulaic import Formula, SimpleFormula
    from formulaic.errors import FormulaicError

    try:
        parsed = Formula(formula)
    except (FormulaicError, SyntaxError) as error:
        raise ParameterError(f"`covariates` is neither a column nor a valid formula: {error}") from None
    if not isinstance(parsed, SimpleFormula):
        raise ParameterError(f"`covariates` must be one-sided, such as '~ x + C(region)'; got {formula!r}.")
    if "1" not in map(str, parsed):
        raise ParameterError(f"`covariates` always has an intercept, which {formula!r} removes. Leave it in.")
    return parsed


def _formula_names(formula: str, available: list[Hashable]) -> Iterator[str]:
    """The columns that a formula reads.

    formulaic's `required_variables` misses some: names with dots, names inside stateful transforms
    such as `center`, and columns that share a name with a transform, such as `scale`.
    """
    from formulaic.transforms import TRANSFORMS

    for factor in (factor for term in _parse(formula) for factor in term.factors):
        if factor.eval_method.value == "lookup":
            yield factor.expr
        elif factor.eval_method.value == "python":
            yield from (a or b for a, _, b in re.findall(r"`([^`]*)`|\bQ\((['\"])(.*?)\2\)", factor.expr))
            nodes = list(ast.walk(ast.parse(re.sub(r"`[^`]*`", "(0)", factor.expr).strip(), mode="eval")))
            functions = [node.func for node in nodes if isinstance(node, ast.Call)]
            for name in (node.id for node in nodes if isinstance(node, ast.Name) and node not in functions):
                if name in available or not (name in TRANSFORMS or hasattr(builtins, name)):
                    yield name


def _evaluate(formula: str, sources: Sequence[Column]) -> list[Column]:
    from formulaic.errors import FormulaicError

    if not sources:
        if len(_parse(formula)) > 1:
            raise ParameterError(f"`covariates` must be computed from columns, but {formula!r} names none.")
        return []
    frame = pd.DataFrame({source.name: source.values.array for source in sources})
    try:
        with np.errstate(all="ignore"):  # the log of 0 is counted with the other infinite values
            matrix = _parse(formula).get_model_matrix(frame, output="numpy", na_action="ignore")
        values = np.asarray(matrix, dtype=np.float64)
    except (FormulaicError, ValueError, TypeError) as error:
        raise DataError(f"The covariates {formula!r} cannot be computed from the data. {error}") from None
    names = matrix.model_spec.column_names
    index = sources[0].values.index
    return [Column("covariate", names[j], pd.Series(values[:, j], index)) for j in range(1, len(names))]
