"""What a cell holds: a name, a number with either decimal mark, or nothing."""

import math
import re
import unicodedata
from collections.abc import Callable, Iterable, Sequence

import numpy as np

from mobs_cli.errors import MobsError

_NO_LABEL = frozenset(
    ("", ".", "?", "na", "n/a", "n.a.", "nan", "-nan", "null", "missing", "<na>", "#n/a", "#na", "#nv", "\\n")
)
_NO_NUMBER = _NO_LABEL | {"none", "-", "--", "\u2013", "\u2014"}
_PADDING = " \t\xa0\u2007\u2009\u200b\u200e\u200f\u202f\u3000"
_GAPS = " '\xa0\u2009\u2019\u202f"
_INFINITE = re.compile(r"(?i)[+-]?inf(inity)?")


def _number_pattern(mark: str, group: str) -> re.Pattern[str]:
    whole = rf"(?:\d++|[1-9]\d{{0,2}}(?:[{group}{_GAPS}]\d{{3}})+)"
    return re.compile(
        rf"[+\u2212-]?(?:{whole}(?:[{mark}]\d*+)?|[{mark}]\d++)(?:[eE][+\u2212-]?\d++)?", re.ASCII
    )


_NUMBER = {"point": _number_pattern(".", ","), "comma": _number_pattern(",", ".")}
_TO_PYTHON = {
    "point": str.maketrans("\u2212", "-", "," + _GAPS),
    "comma": str.maketrans("\u2212,", "-.", "." + _GAPS),
}


def clean(cell: str) -> str:
    """A cell without padding, single quotes, or the `="..."` that guards leading zeros in Excel."""
    cell = cell.strip(_PADDING)
    if cell.endswith("'") and cell.startswith("'") and len(cell) > 1:
        cell = cell[1:-1]
    elif cell.endswith('"') and cell.startswith('="'):
        cell = cell[2:-1]
    return cell if cell.isascii() else unicodedata.normalize("NFC", cell)


def shown(cell: str) -> str:
    """A cell as a message quotes it."""
    return repr(cell if len(cell) <= 60 else cell[:57] + "...")


def some(names: Sequence[str], most: int = 3) -> str:
    return ", ".join(name[:60] for name in names[:most]) + (", ..." if len(names) > most else "")


def is_missing(cell: str, among_labels: bool = False) -> bool:
    """Among labels, `None` and `-` are labels too."""
    return cell.lower() in (_NO_LABEL if among_labels else _NO_NUMBER)


def is_number(cell: str) -> bool:
    """With either decimal mark. Infinities count, so that they are refused rather than taken for labels."""
    return any(pattern.fullmatch(cell) for pattern in (*_NUMBER.values(), _INFINITE))


def is_value(cell: str) -> bool:
    return is_number(cell) or is_missing(cell)


class Numbers:
    """Reads the numbers of one table, all with the same decimal mark.

    A cell such as 0,5 shows the mark. `flag` settles tables that have only the likes of 1,234.
    """

    def __init__(self, flag: str | None, semicolons: bool) -> None:
        self._flag, self._semicolons = flag, semicolons
        self._mark: str | None = None

    def learn(self, cells: Iterable[str]) -> None:
        """Take the mark from the first of these cells that can be read in only one way."""
        for cell in () if self._mark else cells:
            if "." in cell or "," in cell:
                marks = [mark for mark, pattern in _NUMBER.items() if pattern.fullmatch(clean(cell))]
                if len(marks) == 1:
                    self._mark = marks[0]
                    return

    def parse(self, cells: Sequence[str], place: Callable[[int], str]) -> np.ndarray:
        """float64, NaN where missing. `place` names the file, line and column of a cell by its index."""
        values = self._parse_plain(cells)
        if values is None:
            self.learn(cells)
            values = np.array([self._parse_one(cells, index, place) for index in range(len(cells))], float)
        if np.isinf(values).any():
            index = int(np.isinf(values).argmax())
            raise MobsError(
                f"{place(index)}: {shown(cells[index])} is infinite: correct it (a log of zero?), or write NA"
            )
        return values

    def _parse_plain(self, cells: Sequence[str]) -> np.ndarray | None:
        text = "\n".join(cells)
        mark = self._mark or self._flag or (None if self._semicolons else "point")
        if "_" in text or not text.isascii() or (mark != "point" and "." in text):
            return None
        if self._mark == "comma" or "NA" in text:
            text = text.replace(",", ".") if self._mark == "comma" else text
            cells = ["nan" if cell == "NA" else cell for cell in text.split("\n")]
        try:
            return np.array(cells, float)
        except ValueError:
            return None

    def _parse_one(self, cells: Sequence[str], index: int, place: Callable[[int], str]) -> float:
        cell = clean(cells[index])
        if is_missing(cell):
            return math.nan
        if _INFINITE.fullmatch(cell):
            return math.inf
        if not is_number(cell):
            raise MobsError(f"{place(index)}: {shown(cell)} is not a number: correct it, or write NA")
        mark = self._mark or self._flag
        if mark is None and ("," in cell or ("." in cell and self._semicolons)):
            raise MobsError(
                f"{place(index)}: {shown(cell)} may have a decimal mark or a thousands separator: "
                "give --decimal comma or --decimal point"
            )
        mark = mark or "point"
        if not _NUMBER[mark].fullmatch(cell):
            raise MobsError(
                f"{place(index)}: {shown(cell)} is in a table with a decimal {mark}: use one mark throughout"
            )
        return float(cell.translate(_TO_PYTHON[mark]))
