"""Reads the .sample file that names the samples of a .gen or a BGEN."""

import os
import re
from contextlib import closing

from mobs_cli.io.compression import without_compression_suffix
from mobs_cli.io.genotypes.file import check_sample_count, pedigree_names
from mobs_cli.io.tables.text import TextFile

_SUFFIX = re.compile(r"(?i)\.(bgen|gen|impute2?)$")


def sample_file(path: str) -> str:
    """Name the .sample file that belongs beside a file of genotypes. It need not exist."""
    usual = _SUFFIX.sub("", without_compression_suffix(path)) + ".sample"
    return next(filter(os.path.isfile, (usual, usual + "s", path + ".sample")), usual)


def read_sample_file(path: str) -> list[str]:
    """Name the samples by ID_2, PLINK's IID. If that is absent or repeats, use ID_1, or else both."""
    first: list[str] = []
    second: list[str] = []
    with closing(TextFile(path)) as file:
        rows = ((number, cells) for number, text in file.lines() if (cells := text.split()))
        (number, names), (_, kinds) = next(rows, (1, [])), next(rows, (2, []))
        if kinds[:1] != ["0"] or not set(kinds) <= set("0BCDP"):
            raise file.error(
                number,
                "a .sample file starts with a line of headings and one of types, such as 0 0 0: add them",
            )
        column = int(kinds[1:2] == ["0"] and len(names) > 1 and names[1].lower() != "missing")
        for number, cells in rows:
            if len(cells) <= column:
                raise file.error(number, f"there is no {names[column]}: mend the line")
            first.append(cells[0])
            second.append(cells[column])
            check_sample_count(path, len(first))
    if len(set(second)) < len(set(first)) == len(first):
        return first
    return pedigree_names(path, first, second)
