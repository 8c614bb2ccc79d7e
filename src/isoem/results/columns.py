"""Reading the tables of an output folder back, by column. Numbers are read by a kernel, since a study has many."""

import csv
from functools import cached_property
from pathlib import Path

import numpy as np

from isoem.errors import IsoemError
from isoem.results.tsv import escape_cell
from isoem.runtime.arrays import as_bytes
from isoem.runtime.bits import find_byte, hash_bytes, is_digit, load_u8, mix
from isoem.runtime.jit import inline, kernel

_TAB = ord("\t")
_NEWLINE = ord("\n")
_UNWANTED = -1
_MOST_DIGITS = 17  # of a number; further ones are past a float's precision
_LARGEST = 1e15  # far past any count, TPM or length, and safe to square in float32
_POWERS_OF_TEN = 10.0 ** np.arange(309)


class StoredTable:
    """A tab-separated table whose first column holds ids."""

    def __init__(self, path: Path) -> None:
        self.path = path
        try:
            self._data = path.read_bytes()
        except OSError as error:
            raise self._damaged(error.strerror or "") from None
        self._first_row = self._data.find(b"\n") + 1
        if not 0 < self._first_row < len(self._data) or not self._data.endswith(b"\n"):
            raise self._damaged("it is empty or cut short")
        self.titles = _cells(self._data[: self._first_row])

    def texts(self, *titles: str) -> list[np.ndarray]:
        """Columns of text, as arrays of strings."""
        columns = self._columns(list(titles))
        lines = self._data[self._first_row : -1].decode(errors="replace").replace("\r", "").split("\n")
        if b'"' in self._data:
            rows = [_cells(line.encode()) for line in lines]
        else:
            rows = [line.split("\t", max(columns) + 1) for line in lines]
        try:
            return [np.array([row[column] for row in rows], object) for column in columns]
        except IndexError:
            raise self._damaged("a row is too short") from None

    def numbers(self, titles: list[str], like: "StoredTable | None" = None) -> np.ndarray:
        """Columns of numbers, of shape (titles, rows), with NaN for NA. The ids must be those of the table `like`."""
        values, digest = self._read(self._columns(titles))
        if like and digest != like._digest:
            raise IsoemError(f"{self.path}: its rows are not those of {like.path}. Quantify again.")
        return values

    def rows_where(self, title: str, text: str) -> dict[int, dict[str, str]]:
        """The rows with this text in a column after the first, by their number. It is quick, and needs no kernel."""
        data = self._data
        wanted = f"\t{escape_cell(text)}\t".encode(errors="replace")
        rows: dict[int, dict[str, str]] = {}
        number = 0
        start = self._first_row
        while (found := data.find(wanted, start)) >= 0:
            line_start = data.rfind(b"\n", 0, found) + 1
            number += data.count(b"\n", start, line_start)
            start = data.find(b"\n", found) + 1
            row = _Row(self, _cells(data[line_start:start]))
            if row.get(title) == text:
                rows[number] = row
            number += 1
        return rows

    def floats_of(self, rows: list[dict[str, str]], title: str) -> np.ndarray:
        """The numbers in a column of some rows, with NaN for NA."""
        try:
            values = np.array([row[title].replace("NA", "nan") for row in rows], float)
            if (values < 0).any() or (values > _LARGEST).any():
                raise ValueError
        except ValueError:
            raise self._damaged(f"a number is missing in its column {title}") from None
        return values

    @cached_property
    def n_rows(self) -> int:
        return self._data.count(b"\n") - 1

    @cached_property
    def _digest(self) -> int:
        return self._read([])[1]

    def _read(self, columns: list[int]) -> tuple[np.ndarray, int]:
        values = np.empty((len(columns), self.n_rows))
        place = np.full(max(columns, default=0) + 1, _UNWANTED)
        place[columns] = np.arange(len(columns))
        n_read, digest = _read_numbers(as_bytes(self._data), self._first_row, place, values)
        if n_read < self.n_rows:
            raise self._damaged(f"line {n_read + 2:,} lacks a number")
        return values, digest

    def _columns(self, titles: list[str]) -> list[int]:
        """The column of each title; the last one, since a sample may be named as the ids are."""
        column_of = {title: column for column, title in enumerate(self.titles)}
        for title in titles:
            if title not in column_of:
                raise self._damaged(f"it has no column {title}")
        return [column_of[title] for title in titles]

    def _damaged(self, problem: str) -> IsoemError:
        return IsoemError(f"{self.path}: cannot read it ({problem}). Quantify the sample again.")


class _Row(dict[str, str]):
    """A row's cells by title. To ask for one that it lacks is to find the table damaged."""

    def __init__(self, table: StoredTable, cells: list[str]) -> None:
        super().__init__(zip(table.titles, cells, strict=False))
        self._table = table

    def __missing__(self, title: str) -> str:
        raise self._table._damaged(f"a row has no {title}")


def as_read_back(text: str) -> str:
    """What a `StoredTable` gives for a cell that was written with this text."""
    return _cells(escape_cell(text).encode(errors="backslashreplace"))[0]


def _cells(line: bytes) -> list[str]:
    text = line.decode("utf-8-sig", errors="replace").rstrip("\r\n")
    try:
        return next(csv.reader([text], delimiter="\t")) if '"' in text else text.split("\t")
    except csv.Error:
        return text.split("\t")


@kernel
def _read_numbers(data: np.ndarray, at: int, place: np.ndarray, out: np.ndarray) -> tuple[int, int]:
    """Fill row place[c] of `out` from column c. Returns the number of sound lines, and a hash of their ids."""
    digest = 0
    for row in range(out.shape[1]):
        line_end = find_byte(data, _NEWLINE, at, len(data))
        for column in range(len(place)):
            if at > line_end:
                return row, digest
            end = find_byte(data, _TAB, at, line_end)
            if column == 0:
                digest = mix(digest, hash_bytes(data, at, end))
            if place[column] != _UNWANTED:
                value = _number(data, at, end - (end > at and load_u8(data, end - 1) == ord("\r")))
                if value < 0 or value > _LARGEST:
                    return row, digest
                out[place[column], row] = value
            at = end + 1
        at = line_end + 1
    return out.shape[1], digest


@inline
def _number(data: np.ndarray, start: int, end: int) -> float:
    """The number in data[start:end], NaN for NA, or -1 for anything else. Our tables hold none below 0."""
    if end - start == 2 and load_u8(data, start) == ord("N") and load_u8(data, start + 1) == ord("A"):
        return np.nan
    digits = 0
    exponent = 0
    past_point = 0
    at = start
    while at < end and (is_digit(load_u8(data, at)) or (load_u8(data, at) == ord(".") and not past_point)):
        if load_u8(data, at) == ord("."):
            past_point = 1
        elif digits < _POWERS_OF_TEN[_MOST_DIGITS]:
            digits = 10 * digits + load_u8(data, at) - ord("0")
            exponent -= past_point
        else:
            exponent += 1 - past_point
        at += 1
    if at == start:
        return -1.0
    if at + 2 < end and load_u8(data, at) | 0x20 == ord("e"):  # as R and spreadsheets write them back: 1e-05
        sign = -1 if load_u8(data, at + 1) == ord("-") else 1
        at += 1 + (not is_digit(load_u8(data, at + 1)))
        power = 0
        while at < end and is_digit(load_u8(data, at)) and power < len(_POWERS_OF_TEN):
            power = 10 * power + load_u8(data, at) - ord("0")
            at += 1
        exponent += sign * power
    if at < end or abs(exponent) >= len(_POWERS_OF_TEN):
        return -1.0
    return digits / _POWERS_OF_TEN[-exponent] if exponent < 0 else digits * _POWERS_OF_TEN[exponent]
