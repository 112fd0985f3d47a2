"""Tells what a cell holds: a name, a number with either decimal mark, or nothing."""

import math
import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Iterable, Sequence

import numpy as np

from mobs_cli.errors import MobsError

_NO_LABEL = frozenset(("", ".", "?", "--", "./.", ".|.", "null", "missing", "\\n", "nan", "-nan"))
_NO_LABEL |= {"na", "n/a", "n.a.", "<na>", "#n/a", "#na", "#nv"}
_NO_NUMBER = _NO_LABEL | {"none", "-", "\u2013", "\u2014"}
_PADDING = " \t\xa0\u2007\u2009\u200b\u200e\u200f\u202f\u3000"
_GAPS = " '\xa0\u2009\u2019\u202f"
_WHOLE_CONTIG = re.compile(r"\d\d?[.,]0+|\d([.,]\d0*)?[eE]\+?0?[01]", re.ASCII)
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
    """Strip a cell of padding, single quotes, and the `="..."` that guards leading zeros in Excel."""
    cell = cell.strip(_PADDING)
    if cell.endswith("'") and cell.startswith("'") and len(cell) > 1:
        cell = cell[1:-1]
    elif cell.endswith('"') and cell.startswith('="'):
        cell = cell[2:-1]
    return cell if cell.isascii() else unicodedata.normalize("NFC", cell).replace("\xa0", " ")


def contig_name(cell: str) -> str:
    """Spell a contig plainly. pandas writes 1 as 1.0 in a column with gaps, and a spreadsheet as 1.00E+00."""
    cell = cell if cell.isascii() else unicodedata.normalize("NFKC", cell)
    if cell.isdecimal() or not _WHOLE_CONTIG.fullmatch(cell):
        return cell
    return f"{float(cell.replace(',', '.')):g}"


def shown(cell: str) -> str:
    """Quote a cell for a message."""
    return repr(cell if len(cell) <= 60 else cell[:57] + "...")


def some(names: Sequence[str], most: int = 3) -> str:
    texts = (name if name.isprintable() and 0 < len(name) < 100 else shown(name) for name in names[:most])
    return ", ".join(texts) + (", ..." if len(names) > most else "")


def samples_left_out(names: Sequence[str], lack: str) -> str:
    """Say which samples are left out because they have `lack`, such as "a missing value"."""
    count, verb = ("1 sample has", "is") if len(names) == 1 else (f"{len(names):,} samples have", "are")
    return f"{count} {lack}, and {verb} left out: {some(names, 10)}"


def is_missing(cell: str, among_labels: bool = False) -> bool:
    """Tell whether a cell means no value. Among labels, `None` and `-` are labels too."""
    return cell.lower() in (_NO_LABEL if among_labels else _NO_NUMBER)


def is_number(cell: str) -> bool:
    """Tell whether a cell is a number, with either decimal mark. Infinities count, and are refused later."""
    return bool(
        _NUMBER["point"].fullmatch(cell) or _NUMBER["comma"].fullmatch(cell) or _INFINITE.fullmatch(cell)
    )


def is_value(cell: str) -> bool:
    return is_number(cell) or is_missing(cell)


def mostly_numbers(cells: Iterable[str]) -> bool:
    """Tell whether any words among these cells are strays, rather than labels: by count, or by variety."""
    counts = Counter({cell: count for cell, count in Counter(cells).items() if not is_missing(cell)})
    numbers = [count for cell, count in counts.items() if is_number(cell)]
    return 2 * sum(numbers) >= counts.total() or 2 * len(numbers) > len(counts)


def lookalikes(labels: Iterable[str]) -> list[str]:
    """Return the distinct labels that may be one, typed in several ways: `female`, `Female` and `female.`"""
    plain = {label: unicodedata.normalize("NFKC", label).casefold().rstrip(".") for label in labels}
    counts = Counter(plain.values())
    return [label for label, word in plain.items() if counts[word] > 1]


def _marks(cell: str) -> list[str]:
    return [mark for mark, pattern in _NUMBER.items() if pattern.fullmatch(cell)]


def _shown_marks(cells: Iterable[str]) -> set[str]:
    """Return the decimal marks of the cells that can be read in only one way."""
    found: set[str] = set()
    for cell in cells:
        tells = "," in cell or cell.count(".") > ("point" in found)
        if tells and len(marks := _marks(clean(cell))) == 1:
            found.update(marks)
    return found


def _may_be_grouped_counts(columns: Sequence[Sequence[str]]) -> bool:
    """Tell whether 3.753 may be 3,753: it stands among whole numbers, and none of those has four digits."""

    def is_mixed(cells: Sequence[str]) -> bool:
        return any("." in cell for cell in cells) and sum(len(c) > 1 and c.isdecimal() for c in cells) > 1

    has_thousands = any(len(cell) > 3 and cell.isdecimal() for cells in columns for cell in cells)
    return not has_thousands and any(map(is_mixed, columns))


class Numbers:
    """Reads the numbers of one table.

    A cell such as 1,234 or 1.234 follows the decimal mark that other cells show, or else `flag`.
    """

    def __init__(self, flag: str | None, semicolons: bool) -> None:
        self._flag, self._doubts_points = flag, semicolons
        self._shown: set[str] = set()

    def learn(self, cells: Iterable[str]) -> None:
        self._shown = _shown_marks(cells)

    def learn_columns(self, columns: Sequence[Sequence[str]]) -> None:
        self.learn(cell for cells in columns for cell in cells)
        self._doubts_points |= not self._shown and _may_be_grouped_counts(columns)

    def _mark(self, shown: set[str]) -> str | None:
        return next(iter(shown)) if len(shown) == 1 else self._flag

    def _allows_points(self, shown: set[str]) -> bool:
        return self._mark(shown) == "point" or not (shown or self._flag or self._doubts_points)

    def parse(self, cells: Sequence[str], place: Callable[[int], str]) -> np.ndarray:
        """Return float64, with NaN where missing. `place` names a cell's line and column by its index."""
        values = self._parse_plain(cells)
        if values is None:
            marks, values = self._shown | _shown_marks(cells), np.empty(len(cells))
            for index, cell in enumerate(cells):
                try:
                    values[index] = self._parse_one(clean(cell), marks)
                except ValueError as error:
                    raise MobsError(f"{place(index)}: {shown(cell)} {error}") from None
        if np.isinf(values).any():
            index = int(np.isinf(values).argmax())
            raise MobsError(
                f"{place(index)}: {shown(cells[index])} is infinite: correct it (a log of zero?), or write NA"
            )
        return values

    def _parse_plain(self, cells: Sequence[str]) -> np.ndarray | None:
        """Parse all the cells at once, or return None if one needs a closer look."""
        text = "\n".join(cells)
        if "_" in text or not text.isascii() or ("." in text and not self._allows_points(self._shown)):
            return None
        if "," in text and self._mark(self._shown) == "comma":
            cells = text.replace(",", ".").split("\n")
        if "NA" in text or "" in cells:
            cells = ["nan" if cell in ("NA", "") else cell for cell in cells]
        try:
            return np.array(cells, float)
        except ValueError:
            return None

    def _parse_one(self, cell: str, shown: set[str]) -> float:
        if is_missing(cell):
            return math.nan
        if _INFINITE.fullmatch(cell):
            return math.inf
        marks = _marks(cell)
        if not marks:
            raise ValueError("is not a number: correct it, or write NA")
        mark: str | None = marks[0]
        if len(marks) > 1 and ("," in cell or ("." in cell and not self._allows_points(shown))):
            mark = self._mark(shown)
        if mark is None:
            raise ValueError(
                "may have a decimal mark or a thousands separator: give --decimal comma or --decimal point"
            )
        return float(cell.translate(_TO_PYTHON[mark]))
