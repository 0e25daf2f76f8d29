"""Which rows can be used: those with a positive weight and no missing or infinite value."""

from collections.abc import Mapping, Sequence
from functools import reduce

import numpy as np
import pandas as pd

from diffdiff.arrays import Bools, Floats
from diffdiff.data.columns import Column
from diffdiff.errors import DataError, Notes, count, examples


def check_weights(weights: Column, w: Floats, notes: Notes | None = None) -> None:
    if (wrong := (w < 0) | (w == np.inf)).any():
        raise weights.error(
            f"is negative or infinite in {count(wrong.sum(), 'row')}: {examples(np.unique(w[wrong]))}. "
            "Correct these weights, or set them to 0 to leave the rows out."
        )
    (notes or Notes()).counted(_require_weight, str(weights), int((w > 0).any()))


def _require_weight(_: Notes, weights: str, n_positive: int) -> None:
    if n_positive == 0:
        raise DataError(f"The {weights} is zero or missing in every row. Give some rows a positive weight.")


def weighted_rows(weights: Column, notes: Notes) -> Bools:
    """Mark the rows whose weight is not zero."""
    keep = weights.values.to_numpy() != 0
    notes.counted(_report_weightless, str(weights), len(keep), int(np.count_nonzero(keep)))
    return keep


def _report_weightless(notes: Notes, weights: str, n_rows: int, n_kept: int) -> None:
    if n_kept == 0:
        raise DataError(
            f"The {weights} is zero in every row of the subpopulation. Give some of them a positive weight."
        )
    if n_kept < n_rows:
        notes.warn(f"Dropped {count(n_rows - n_kept, 'row')} where the {weights} is zero.")


def subpopulation_rows(column: Column, notes: Notes) -> Bools:
    if np.isinf(values := column.values.to_numpy()).any():
        raise column.error("is infinite in some rows. It must hold 0 and 1.")
    if not (keep := values == 1).any():
        raise column.error("is 0 in every row, so the subpopulation is empty. Mark its rows with 1.")
    notes.add(f"The {column} keeps {keep.sum():,} of {count(len(keep), 'row')} for the estimates.")
    return keep


def refuse_gaps(column: Column) -> None:
    """In a column of a survey's design, to which `missing` does not apply."""
    if (rows := gaps_of(column.values).get("missing")) is not None and rows.any():
        raise column.error(
            f"is missing in {count(rows.sum(), 'row')} ({_places(column, rows)}), so the "
            "survey's design cannot be known. Fill it in, or remove the rows that are not part of the survey."
        )


def complete_rows(columns: Sequence[Column], missing: str, notes: Notes, advice: str = "") -> Bools:
    """Mark the rows with a finite value in every column, under the user's rule for `missing`."""
    causes: dict[str, int] = {}
    keep = reduce(np.logical_and, (known_rows(column, missing, causes) for column in columns))
    notes.counted(_report_incomplete, advice, len(keep), int(np.count_nonzero(keep)), causes)
    return keep


def _report_incomplete(notes: Notes, advice: str, n_rows: int, n_kept: int, causes: dict[str, int]) -> None:
    if n_kept == 0:
        raise DataError(f"No row is complete: {described(causes)}. Fill the values or leave the column out.")
    if n_kept < n_rows:
        notes.warn(
            f"Dropped {count(n_rows - n_kept, 'row')} of {n_rows:,}: {described(causes)}. {advice}".rstrip()
        )


def partial_rows(columns: Sequence[Column], missing: str, notes: Notes) -> Bools:
    """The same where a value in one of two columns is enough."""
    causes: dict[str, int] = {}
    first, second = (known_rows(column, missing, causes) for column in columns)
    if not (first & second).any():
        raise DataError(f"No row is complete: {described(causes)}. Fill the values.")
    if any(causes.values()):
        notes.warn(
            f"Of {count(len(first), 'row')}, {described(causes)}. Kept {(first ^ second).sum():,} for the "
            f"one value that they have, and dropped {(~(first | second)).sum():,} with neither."
        )
    return first | second


def known_rows(column: Column, missing: str, causes: dict[str, int]) -> Bools:
    """Mark the rows with a finite value, and count in `causes` what the others hold."""
    known, gaps = np.ones(len(column.values), dtype=bool), gaps_of(column.values)
    for kind in ("missing", "infinite"):
        causes[f"the {column} is {kind}"] = n_rows = int(np.count_nonzero(gaps.get(kind, False)))
        if n_rows and missing == "raise":
            raise column.error(
                f"is {kind} in {count(n_rows, 'row')} ({_places(column, gaps[kind])}). "
                "Fill or remove them, or pass missing='drop'."
            )
        if n_rows:
            known &= ~gaps[kind]
    return known


def described(causes: Mapping[str, int]) -> str:
    return "; ".join(f"{cause} in {count(n_rows, 'row')}" for cause, n_rows in causes.items() if n_rows)


def _places(column: Column, rows: Bools) -> str:
    index = column.values.index
    return f"{index.name or 'index'} {examples(index[rows])}"


def gaps_of(values: pd.Series) -> dict[str, Bools]:
    kind = getattr(values.dtype, "kind", "O")
    if kind in "biu" and isinstance(values.dtype, np.dtype):
        return {}
    if kind == "f":
        floats = np.asarray(
            values if isinstance(values.dtype, np.dtype) else values.to_numpy(float, na_value=np.nan)
        )
        return (
            {} if np.isfinite(floats).all() else {"missing": np.isnan(floats), "infinite": np.isinf(floats)}
        )
    return {"missing": values.isna().to_numpy()}
