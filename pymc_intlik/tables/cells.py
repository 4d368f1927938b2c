"""Turns a table's cells into numbers, and refuses any that could be read in two ways."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._utils.validation import Array
from .columns import Places

# What programs and spreadsheets write where there is no result, beside NaN and inf.
_NO_RESULT = "na n/a <na> null none failed error -nan(ind) 1.#ind -1.#ind 1.#qnan #n/a #num! #div/0! #value!"
_WORDS = dict.fromkeys(["", *_NO_RESULT.split()], np.nan) | {"true": 1.0, "false": 0.0}
_WITH_COMMA = re.compile(r"[+-]?\d*,\d+(e[+-]?\d+)?")
_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}(,\d{3})+(\.\d*)?")
_FORTRAN = re.compile(r"(?<=[\d.])d(?=[+-]?\d+$)")  # its mark for an exponent
_EXAMINED = 2000  # cells of a column, in which a decimal comma is looked for


@dataclass
class Block:
    """Some rows of a table. The `frame` has its columns in the order of the `header`, and its index names the rows."""

    frame: pd.DataFrame
    header: list[str]
    places: Places
    source: str
    is_text: bool = False

    def place(self, row: int, column: int | None = None) -> str:
        """Say where a row or a cell is."""
        cell = "" if column is None else f", column {self.header[column]!r},"
        return f"{'line' if self.is_text else 'row'} {self.frame.index[row]}{cell} of {self.source}"

    def numbers(self) -> dict[int, Array]:
        """Return the columns that are used, by position. A cell with no result is NaN."""
        columns = {i: self.frame.iloc[:, i] for i in self.places.used}
        words = {i: column for i, column in columns.items() if column.dtype.kind not in "biuf"}
        found = {
            i: column.to_numpy(float, na_value=np.nan) for i, column in columns.items() if i not in words
        }
        comma = any(
            _shows_a_decimal_comma(cell) for one in words.values() for cell in one.dropna()[:_EXAMINED]
        )
        for i, values in found.items() if comma and self.is_text else ():
            if len(rows := np.flatnonzero(np.nan_to_num(values, posinf=0, neginf=0) % 1)):
                raise self._refusal(rows[0], i, comma)
        return found | {i: self._converted(i, column, comma) for i, column in words.items()}

    def _converted(self, position: int, column: pd.Series, comma: bool) -> Array:
        values, cells = np.empty(len(column)), column.to_numpy(object, na_value=np.nan)
        for row, cell in enumerate(cells):
            try:
                values[row] = _number(cell, comma)
            except (TypeError, ValueError):
                raise self._refusal(row, position, comma) from None
        return values

    def _refusal(self, row: int, column: int, comma: bool) -> ValueError:
        cell = str(self.frame.iloc[row, column])[:40]
        if comma and re.fullmatch(r"[\d\s.,+-]*\.[\d\s,eE+-]*", cell):
            cause = "has a point, though other numbers have a decimal comma. Use one mark, and none between thousands"
        elif _THOUSANDS.fullmatch(cell.strip()):
            cause = (
                "has a comma that may mark decimals or thousands. Read the file by pandas.read_csv, with decimal= or "
                "thousands=, and pass the DataFrame"
            )
        else:
            cause = (
                "is not a number. Mend or remove that row; for a failed simulation, leave its output empty"
            )
        return ValueError(f"{cell!r} in {self.place(row, column)} {cause}.")


def _plain(text: str) -> str:
    return text.strip().lower().replace("\N{MINUS SIGN}", "-")


def _shows_a_decimal_comma(cell: Any) -> bool:
    if not isinstance(cell, str) or "," not in cell:
        return False
    return bool(_WITH_COMMA.fullmatch(_plain(cell))) and not _THOUSANDS.fullmatch(_plain(cell))


def _number(cell: Any, comma: bool) -> float:
    if not isinstance(cell, str):
        return float(cell)
    if (text := _plain(cell)) in _WORDS:
        return _WORDS[text]
    if "_" in text or (comma and "." in text):  # Python would read both
        raise ValueError(cell)
    text = text.replace(",", ".") if comma else text
    return float(_FORTRAN.sub("e", text) if "d" in text else text)
