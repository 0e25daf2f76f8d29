"""From the flags' values to a frame, and to parameters that name its columns."""

import re
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import pandas as pd

from diffdiff.cli.flags import COLUMN_ROLES, flags_of, values_of
from diffdiff.data.conley import Conley
from diffdiff.data.survey_design import SurveyDesign
from diffdiff.errors import DiDWarning, Notes, ParameterError
from diffdiff.files.form import Form
from diffdiff.files.table import checked_form, format_of, read_file, read_table
from diffdiff.parameters import listed
from diffdiff.reporting.script import call

FILE_FLAGS = flags_of(read_table, but=("path", "columns"))
SURVEY_FLAGS = flags_of(SurveyDesign, "survey_")
CONLEY_FLAGS = flags_of(Conley, "conley_")

_IDS = "unit", "cluster", "absorb", "trend_groups", "strata", "psu", "by", "assignment"
_AMOUNTS = "outcome", "treatment", "dose", "weights", "treated", "post", "eligible", "instrument"
_TIMING = "time", "first_treat"
_LEARNERS = re.compile(r"\w+_model|cv")  # these may name a column

Read = tuple[pd.DataFrame, dict[str, Any], Notes]  # with the options that give it


class Note(DiDWarning):
    """What the reader recoded. It travels as a warning does, and is shown under another word."""


@dataclass(frozen=True)
class Request:
    """What a command line asks for."""

    path: str
    reading: dict[str, Any]
    parameters: dict[str, Any]
    survey: dict[str, Any]
    conley: dict[str, Any]

    @classmethod
    def of(cls, arguments: Mapping[str, Any], parameters: dict[str, Any]) -> "Request":
        others = (values_of(flags, arguments) for flags in (FILE_FLAGS, SURVEY_FLAGS, CONLEY_FLAGS))
        reading, survey, conley = others
        if conley and "vcov" in parameters:
            raise ParameterError("`vcov` and the flags for spatial standard errors cannot go together.")
        if conley and "cutoff" not in conley:
            raise ParameterError("Spatial standard errors need `conley_cutoff`.")
        return cls(arguments["file"], reading, parameters, survey, conley)

    def load(self) -> tuple[pd.DataFrame, str]:
        """The columns in use, and the code that reads them so. The reader's notes go to standard error."""
        frame, options, notes = self._read(self.reading)
        if format_of(self.path) == "Stata":
            frame, options, notes = self._with_stored_numbers(frame) or (frame, options, notes)
        for text in notes.texts:
            warnings.warn(text, DiDWarning if text in notes.warnings else Note, stacklevel=1)
        options = {"columns": list(frame.columns)} | {k: v for k, v in options.items() if v != []}
        return frame, call("df = dd.read_table", [repr(self.path)], options)

    def resolved(self, names: list[str]) -> dict[str, Any]:
        """The parameters, with the survey and the map, for a frame with these columns."""

        def settled(values: dict[str, Any]) -> dict[str, Any]:
            return {
                k: _named(k, v, names) if k in COLUMN_ROLES and isinstance(v, list) else v
                for k, v in values.items()
            }

        parameters = settled(self.parameters)
        parameters |= {"survey": SurveyDesign(**settled(self.survey))} if self.survey else {}
        return parameters | ({"vcov": Conley(**self.conley)} if self.conley else {})

    def form(self, reading: dict[str, Any]) -> Form:
        """The reader's options, with the columns that the parameters name."""
        given = [pair for values in (self.parameters, self.survey, self.conley) for pair in values.items()]
        roles = [(role, value) for role, value in given if role in COLUMN_ROLES]
        columns = [value for _, value in roles if isinstance(value, str)]
        phrases = [phrase for _, value in roles if isinstance(value, list) for phrase in value]
        phrases += [value for name, value in given if name == "formula"]
        phrases += [
            f"`{value}`" for name, value in given if isinstance(value, str) and _LEARNERS.fullmatch(name)
        ]
        measured = {name for role, value in roles if role not in _IDS for name in listed(value)}
        ids = [
            name for role, value in roles if role in _IDS for name in listed(value) if name not in measured
        ]
        form = checked_form(reading | {"columns": columns or None})
        return replace(form, phrases=phrases, likely_ids=list(map(str, ids)))

    def _read(self, reading: dict[str, Any]) -> Read:
        frame = read_file(self.path, form := self.form(reading), notes := Notes())
        ids = [
            name
            for name in dict.fromkeys([*reading.get("ids", []), *form.likely_ids])
            if name in frame.columns
        ]
        return frame, reading | {"ids": ids}, notes

    def _with_stored_numbers(self, frame: pd.DataFrame) -> Read | None:
        """Read a Stata file again, if some columns came as labels or dates but their roles need numbers."""
        columns = {
            role: frame[name] for role, name in self.parameters.items() if role in (*_AMOUNTS, *_TIMING)
        }
        labelled = [role for role, each in columns.items() if isinstance(each.dtype, pd.CategoricalDtype)]
        roles = [role for role in labelled if role in _AMOUNTS]
        timing = [columns[role] for role in _TIMING if role in columns]
        n_numeric = sum(each.dtype.kind in "iuf" for each in timing)
        are_labelled = set(_TIMING) <= set(labelled)
        roles += _TIMING if len(timing) == 2 and (n_numeric == 1 or are_labelled) else ()
        if not roles:
            return None
        codes = dict.fromkeys([*self.reading.get("codes", []), *(self.parameters[role] for role in roles)])
        again = self._read(self.reading | {"codes": list(codes)})
        if are_labelled:  # their numbers serve only if they match where the labels do
            time, first = (again[0][self.parameters[role]] for role in _TIMING)
            if not (time == first).equals(timing[0].astype(str) == timing[1].astype(str)):
                return None
        return again


def _named(role: str, words: list[str], names: list[str]) -> list[str] | str:
    """Words are columns, or lists of them with commas; covariates may also be one formula."""
    is_formula = role == "covariates" and any(w not in names and re.search(r"[~+*:(]", w) for w in words)
    if is_formula and not all(part.strip() in names for w in words for part in w.split(",")):
        return " ".join(words)
    columns = [part.strip() for word in words for part in ([word] if word in names else word.split(","))]
    return columns[0] if len(columns) == 1 and role in ("cluster", "psu", "fpc", "by") else columns
