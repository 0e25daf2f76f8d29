"""From the flags' values to a frame, and to parameters that name its columns."""

import os
import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import pandas as pd

from diffdiff.cli.flags import COLUMN_ROLES, flags_of, values_of
from diffdiff.data.conley import Conley
from diffdiff.data.survey_design import SurveyDesign
from diffdiff.errors import Notes, ParameterError
from diffdiff.files.table import checked_form, format_of, read_file, read_table
from diffdiff.parameters import listed
from diffdiff.reporting.script import call

FILE_FLAGS = flags_of(read_table, but=("path", "columns"))
SURVEY_FLAGS = flags_of(SurveyDesign, "survey_")
CONLEY_FLAGS = flags_of(Conley, "conley_")

_IDS = "unit", "cluster", "absorb", "trend_groups", "strata", "psu", "by", "assignment"
_AMOUNTS = "outcome", "treatment", "dose", "weights", "treated", "post", "eligible", "instrument"
_LEARNERS = re.compile(r"\w+_model|cv")  # these may name a column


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
        """The columns in use, and the code that reads them so."""
        frame, options, notes = self._read(self.reading)
        if codes := self._labelled_numbers(frame):
            frame, options, notes = self._read(
                self.reading | {"codes": [*self.reading.get("codes", []), *codes]}
            )
        with Notes.issued() as issued:
            issued.take_over(notes.texts, notes.warnings)
        options = {"columns": list(frame.columns)} | {
            k: v for k, v in options.items() if k != "columns" and v != []
        }
        return frame, call("df = dd.read_table", [repr(os.path.basename(self.path))], options)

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

    def _read(self, reading: dict[str, Any]) -> tuple[pd.DataFrame, dict[str, Any], Notes]:
        given = [pair for values in (self.parameters, self.survey, self.conley) for pair in values.items()]
        roles = [(role, value) for role, value in given if role in COLUMN_ROLES]
        columns = [value for _, value in roles if isinstance(value, str)]
        phrases = [phrase for _, value in roles if isinstance(value, list) for phrase in value]
        phrases += [v for k, v in given if isinstance(v, str) and (k == "formula" or _LEARNERS.fullmatch(k))]
        measured = {name for role, value in roles if role not in _IDS for name in listed(value)}
        ids = [
            name for role, value in roles if role in _IDS for name in listed(value) if name not in measured
        ]
        form = checked_form(reading | {"columns": columns or None}, phrases)
        form = replace(form, likely_ids=list(map(str, ids)))
        frame = read_file(self.path, form, notes := Notes())
        ids = [name for name in dict.fromkeys([*reading.get("ids", []), *ids]) if name in frame.columns]
        return frame, reading | {"ids": ids}, notes

    def _labelled_numbers(self, frame: pd.DataFrame) -> list[str]:
        """The columns of a Stata file that came as labels or dates, but whose role needs their numbers."""
        if format_of(self.path) != "Stata":
            return []
        kinds = {
            role: frame[name].dtype
            for role, name in self.parameters.items()
            if role in (*_AMOUNTS, "time", "first_treat")
        }
        wrong = [role for role in _AMOUNTS if isinstance(kinds.get(role), pd.CategoricalDtype)]
        timing = [role for role in ("time", "first_treat") if role in kinds]
        shown = [
            role for role in timing if kinds[role].kind == "M" or isinstance(kinds[role], pd.CategoricalDtype)
        ]
        is_mixed = len(shown) == 1 and any(kinds[role].kind in "iuf" for role in timing)
        return list(dict.fromkeys(self.parameters[role] for role in [*wrong, *shown * is_mixed]))


def _named(role: str, words: list[str], names: list[str]) -> list[str] | str:
    """Words are columns, or lists of them with commas; covariates may also be one formula."""
    is_formula = role == "covariates" and any(w not in names and re.search(r"[~+*:(]", w) for w in words)
    if is_formula and not all(part.strip() in names for w in words for part in w.split(",")):
        return " ".join(words)
    columns = [part.strip() for word in words for part in ([word] if word in names else word.split(","))]
    return columns[0] if len(columns) == 1 and role in ("cluster", "psu", "fpc", "by") else columns
