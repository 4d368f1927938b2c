"""Reads a delimited text file in blocks, after finding its encoding, its header and its separator."""

import bz2
import codecs
import csv
import gzip
import io
import lzma
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from .._utils.versions import EXACT_FLOATS
from .cells import Block
from .columns import Columns, MissingColumnsError, Places

_OPENERS: dict[str, Any] = {".gz": gzip.open, ".bz2": bz2.open, ".xz": lzma.open}
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_SPACES = " "  # as a separator, it stands for any run of white space
_SEPARATORS = (",", ";", "\t", "|", _SPACES)
_HEAD_BYTES = 2**24  # in which the header must lie; they hold the names of a million columns
_HEAD_LINES = 200  # of titles and notes above the header, and of rows below it that show their form
# Fields beyond those expected, so that a row with too many is seen whatever pandas would make of it.
_SPARE_FIELDS = 8
BLOCK_CELLS = 2_000_000  # that are held as text at once


@dataclass
class TextFile:
    """A file whose `header` is on the line with this number, and whose rows have so many bytes on average."""

    path: Path
    encoding: str
    separator: str
    line: int
    header: list[str]
    places: Places
    row_bytes: float

    @classmethod
    def examine(cls, path: Path, columns: Columns) -> "TextFile":
        """Take for the header the first line that, under some separator, names all the columns that are needed."""
        with _open(path) as file:
            head = file.read(_HEAD_BYTES)
        encoding, errors = _encoding(head, path), list[MissingColumnsError]()
        text = io.StringIO(head.decode(encoding, "replace"), newline=None)
        lines = [line for line, _ in zip(text, range(2 * _HEAD_LINES), strict=False)]
        for number, line in enumerate(lines[:_HEAD_LINES], 1):
            for separator in _SEPARATORS if line.strip() else ():
                header = _names(line, separator)
                try:
                    columns.locate(header, repr(str(path)))
                except MissingColumnsError as error:
                    errors.append(error)
                    continue
                rows = [row for row in lines[number:] if row.strip()]
                if rows and separator == _SPACES and len(_fields(rows[0], separator)) == 1:
                    continue  # a title that happens to name the columns
                header = [""] * _has_row_names(header, rows, separator) + header
                size = len("".join(rows).encode(encoding)) / len(rows) if rows else np.inf
                places = columns.locate(header, repr(str(path)))
                return cls(path, encoding, separator, number, header, places, size)
        if not errors:
            raise ValueError(f"{str(path)!r} is empty. If its job has not finished, leave it out.")
        raise max(errors, key=lambda error: error.found)

    def blocks(self) -> Iterator[Block]:
        """Yield the rows, without notes and repeats of the header."""
        width, spaced = len(self.header), self.separator == _SPACES
        with io.TextIOWrapper(_open(self.path), self.encoding, "replace") as file:
            for _ in range(self.line):
                file.readline()
            try:
                for frame in pd.read_csv(
                    file,
                    sep=r"\s+" if spaced else self.separator,
                    header=None,
                    names=range(width + _SPARE_FIELDS),
                    index_col=False,
                    skip_blank_lines=False,  # so that rows are lines
                    skipinitialspace=True,
                    keep_default_na=not spaced,  # so that only a field that is not there is NaN
                    na_values=[""],
                    low_memory=False,
                    chunksize=max(BLOCK_CELLS // (width + _SPARE_FIELDS), 1),
                    **EXACT_FLOATS,
                ):
                    frame.index += self.line + 1
                    block = Block(
                        self._data_rows(frame), self.header, self.places, repr(str(self.path)), True
                    )
                    self._require_aligned(block)
                    yield block
            except pd.errors.ParserError as error:
                cause = re.sub(
                    r"(?<=line )\d+|(?<=row )\d+", lambda n: str(int(n[0]) + self.line), str(error)
                )
                raise ValueError(
                    f"{str(self.path)!r} cannot be split into rows of {width} fields, so mend it: {cause.strip()}"
                ) from None

    def _data_rows(self, frame: pd.DataFrame) -> pd.DataFrame:
        if frame[0].dtype.kind not in "biuf":
            is_note = frame[0].astype(str).str.match("#(?:$|[^A-Z])|\x1a")  # not a spreadsheet's #N/A
            frame = frame[~is_note.to_numpy(bool, na_value=False)]
        used = self.places.used
        if all(frame[i].dtype.kind not in "biuf" for i in used):
            cells = [frame[i].astype(str).str.strip('\ufeff" ') == self.header[i] for i in used]
            frame = frame[~np.all([one.to_numpy(bool, na_value=False) for one in cells], axis=0)]
        return frame

    def _require_aligned(self, block: Block) -> None:
        """Refuse a row whose fields may lie under the wrong names."""
        frame, width = block.frame, len(self.header)
        if len(long := np.flatnonzero(frame.iloc[:, width:].notna().any(axis=1))):
            raise ValueError(
                f"There are more fields in {block.place(long[0])} than the {width} that the header names. If commas "
                "mark decimals, separate the fields by semicolons. Otherwise name every column."
            )
        if self.separator == _SPACES:
            is_short = frame[width - 1].isna() & frame[max(self.places.used)].notna()
            if len(short := np.flatnonzero(is_short)):
                raise ValueError(
                    f"There are too few fields in {block.place(short[0])}, and spaces do not show which is missing. "
                    "Write NaN in its place."
                )


def _open(path: Path) -> Any:
    return _OPENERS.get(path.suffix.lower(), open)(path, "rb")


def _encoding(head: bytes, path: Path) -> str:
    for mark, encoding in _MARKS.items():
        if head.startswith(mark):
            return encoding
    if b"\0" in head:
        raise ValueError(
            f"{str(path)!r} is not text, Parquet or a saved fit. Save it as CSV, or read it with pandas and pass the "
            "DataFrame."
        )
    try:
        codecs.getincrementaldecoder("utf-8")().decode(head)  # which allows for a cut in mid-character
    except UnicodeDecodeError:
        return "cp1252"
    return "utf-8-sig"


def _fields(line: str, separator: str) -> list[str]:
    line = " ".join(line.split()) if separator == _SPACES else line.rstrip("\n")
    try:
        return next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    except csv.Error:  # a field of over 100,000 characters, as a wide line is under the wrong separator
        return []


def _names(line: str, separator: str) -> list[str]:
    """Split a header, which may be marked as a comment. A program may not have quoted the comma in y[0, 1]."""
    names = list[str]()
    for field in _fields(line.removeprefix("#"), separator):
        if names and names[-1].count("[") > names[-1].count("]"):
            names[-1] += separator + field
        else:
            names.append(field)
    while names and not names[-1].strip():
        names.pop()
    return [name.strip() for name in names]


def _has_row_names(header: list[str], rows: list[str], separator: str) -> bool:
    """Tell whether each row begins with its number, which the header leaves out, as R's write.table does."""
    fields = [_fields(row, separator) for row in rows[:_HEAD_LINES]]
    if len(fields) < 2 or any(len(one) != len(header) + 1 or not one[0].isdigit() for one in fields):
        return False
    counts_up = (np.diff([int(one[0]) for one in fields]) == 1).all()
    return bool(counts_up and any(one[-1].strip() for one in fields))
