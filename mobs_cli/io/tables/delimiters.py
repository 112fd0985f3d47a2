"""Finding what separates a table's cells, and splitting lines on it."""

import re
from collections import Counter
from collections.abc import Sequence

from mobs_cli.io.tables.cells import is_number
from mobs_cli.io.tables.headings import kind

SPACE = " "
DELIMITERS = {"tab": "\t", "semicolon": ";", "comma": ",", "space": SPACE}
_QUOTED = r'"((?:[^"]|"")*+)"'
_SHOWN = 4096  # characters of a line that are enough to tell


def split(text: str, delimiter: str, most: int = -1) -> list[str]:
    """The cells, unquoted. SPACE means any run of blanks. With `most`, only that many are sure to be split.

    Raises ValueError on a quote that is not closed.
    """
    last_quote = text.rfind('"')
    if last_quote < 0:
        return text.split(None if delimiter == SPACE else delimiter, most)
    if delimiter == SPACE:
        text = text.replace("\t", SPACE)
        pattern = rf"(?:{_QUOTED}|([^ ]++)) "
    else:
        pattern = rf"(?: *+{_QUOTED} *+|([^{delimiter}]*+))[{delimiter}]"
    cut = text.find(delimiter, last_quote)
    cells: list[str] = []
    for match in re.finditer(pattern, text + delimiter if cut < 0 else text[: cut + 1]):
        if match[1] is None and match[2].lstrip().startswith('"'):
            raise ValueError("a quote is not closed")
        cells.append(match[2] if match[1] is None else match[1].replace('""', '"'))
        if len(cells) == most:
            return cells
    return cells if cut < 0 else cells + split(text[cut + 1 :], delimiter, most)


def has_more_cells(text: str, most: int) -> bool:
    """Under any delimiter, without making more than `most` of them."""
    if max(map(text.count, "\t,;")) >= most:
        return True
    return text.count(SPACE) >= most and len(text.split(None, most)) > most


def _usual(lines: Sequence[str], delimiter: str) -> bool:
    """Whether most of the later lines, which are past any title, have it."""
    body = lines[len(lines) // 2 :]
    return 2 * sum(delimiter in line for line in body) >= len(body)


def _agreement(lines: Sequence[str], delimiter: str) -> int:
    return max(Counter(len(split(line, delimiter)) for line in lines).values())


def _blanks_are_mixed(lines: Sequence[str]) -> bool:
    """Whether spaces separate cells as well as tabs, as PLINK allows."""
    if any(kind(line.split()[0]) == "fid" and " " in line.split("\t")[0].strip() for line in lines):
        return True
    return _agreement(lines, "\t") < _agreement(lines, SPACE) == len(lines) and any(
        len(words) > 1 and all(map(is_number, words))
        for line in lines
        for words in map(str.split, line.split("\t"))
    )


def _has_only_decimal_commas(line: str) -> bool:
    words = line[:_SHOWN].split()[: -1 if len(line) > _SHOWN else None]
    return len(words) > 1 and "," not in words[0] and all(is_number(w) for w in words if "," in w)


def _comma_or_space(lines: Sequence[str]) -> str | None:
    with_commas = [line for line in lines if "," in line]
    others = [line for line in with_commas if not _has_only_decimal_commas(line)]
    if 2 * len(others) > len(with_commas) or any(
        line.count(",") == lines[-1].count(",") > 0 and ", " not in line for line in others
    ):
        return ","
    return None if all(line.count(",") == 1 for line in lines) else SPACE


def detect(texts: Sequence[str], flag: str | None) -> str | None:
    """The delimiter of these first lines, or None if they read as well with commas as with spaces.

    One flag serves all the tables of a run, so it is passed over by a table that lacks that character.
    """
    lines = [re.sub(_QUOTED, "q", text).replace('"', "q") for text in texts if text.strip()]
    lines = [line for line in lines if not line.startswith("#")] or lines
    if flag and _usual(lines, DELIMITERS[flag]):
        return DELIMITERS[flag]
    if _usual([line.strip() for line in lines], "\t"):
        return SPACE if _blanks_are_mixed(lines) else "\t"
    if _usual(lines, ";") and not (_usual(lines, ",") and _agreement(lines, ",") > _agreement(lines, ";")):
        return ";"
    if _usual(lines, ","):
        return _comma_or_space(lines)
    if _usual([line.strip() for line in lines], SPACE):
        return SPACE
    return "|" if _usual(lines, "|") and all(line.count("|") for line in lines[-2:]) else "\t"
