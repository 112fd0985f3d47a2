"""PLINK's conventions for phenotype and covariate files."""

import logging
from collections.abc import Sequence

import numpy as np

from mobs_cli.errors import MobsError
from mobs_cli.io.tables.headings import kind
from mobs_cli.io.tables.reader import Table
from mobs_cli.io.tables.text import Input, TextFile

MISSING_CODE = -9


def id_column(header: Sequence[str]) -> int | None:
    """Where IID is, if the header is PLINK's."""
    first, second = kind(header[0]), kind(header[1])
    if first == "fid" and second in ("id", "sample"):
        return 1
    keys = [] if first == "sample" else [name.lstrip("#").upper() for name in header]
    return keys.index("IID") if "IID" in keys else None


def name_columns(table: Table, prefix: str) -> None:
    """A file without a header has FID, IID and then values, which PLINK numbers from 1."""
    table.name_columns(["FID", "IID", *(f"{prefix}{i + 1}" for i in range(len(table.header) - 2))])


def value_columns(header: Sequence[str], ids: int) -> list[int]:
    """All columns but the IDs: under PLINK's header, those of the family and the parents too."""
    others = ("fid", "sid", "pat", "mat") if id_column(header) == ids else ()
    return [i for i, name in enumerate(header) if i != ids and name.lstrip("#").lower() not in others]


def mask_missing(source: Input, name: str, values: np.ndarray, cure: str | None) -> np.ndarray:
    """-9 is missing. If values near it make that doubtful, `cure` is the flags that settle it."""
    coded = values == MISSING_CODE
    if not coded.any():
        return values
    if cure and (np.abs(values[~coded] - MISSING_CODE) <= 1).any():
        raise MobsError(
            f"{source.name}: {name} has -9, PLINK's code for missing, and real values near it: give {cure}"
        )
    source.say(f"-9 is read as missing, as in PLINK ({coded.sum()} in {name})", logging.WARNING)
    return np.where(coded, np.nan, values)


def without_families(names: Sequence[str], file: TextFile) -> list[str]:
    """The IIDs in a .traw's headings, which are FID_IID. They stay whole where the cut is not clear."""

    def individual(name: str) -> str | None:
        half = len(name) // 2
        if name[half : half + 1] == "_" and name[:half] == name[half + 1 :]:
            return name[:half]
        return name.partition("_")[2] if name.startswith("0_") or name.count("_") == 1 else None

    found = [name for name in map(individual, names) if name]
    if len(set(found)) < len(names):
        return list(names)
    file.say(f"its samples are named FID_IID, so {names[0]} is read as {found[0]}")
    return found
