"""Finding the three files of a PLINK set from any one of them, or from their prefix."""

import os
from typing import NamedTuple

from mobs_cli.io.compression import COMPRESSION_SUFFIXES

MAGIC = b"\x6c\x1b"
_BIM, _PVAR, _FAM, _PSAM = (
    tuple(suffix + compression for compression in ("", *COMPRESSION_SUFFIXES))
    for suffix in (".bim", ".pvar", ".fam", ".psam")
)
_COMPANIONS = {".pgen": (_PVAR + _BIM, _PSAM + _FAM), ".bed": (_BIM + _PVAR, _FAM + _PSAM)}
_CALLS_OF = dict.fromkeys(_PVAR + _PSAM, ".pgen") | dict.fromkeys(_BIM + _FAM, ".bed")


class Fileset(NamedTuple):
    calls: str
    variants: str
    samples: str


def _has_magic(path: str) -> bool:
    with open(path, "rb") as file:
        return file.read(len(MAGIC)) == MAGIC


def find_fileset(path: str) -> Fileset | None:
    """Its other files need not exist. A .bed that lacks PLINK's first bytes is some other kind of BED."""
    named = next((suffix for suffix in (*_COMPANIONS, *_CALLS_OF) if path.endswith(suffix)), "")
    prefix = path.removesuffix(named)
    if path == "-":
        return None
    if not os.path.exists(path) or os.path.isdir(path):
        prefix, kind = path, next((suffix for suffix in _COMPANIONS if os.path.isfile(path + suffix)), "")
    else:
        kind = _CALLS_OF.get(named) or (named if os.path.isfile(path) and _has_magic(path) else "")
    if _CALLS_OF.get(named) == ".bed" and not os.path.isfile(prefix + ".bed"):
        kind = ".pgen" if os.path.isfile(prefix + ".pgen") else kind  # as --make-bpgen writes
    if not kind:
        return None
    variants, samples = (
        prefix + next((suffix for suffix in choices if os.path.isfile(prefix + suffix)), choices[0])
        for choices in _COMPANIONS[kind]
    )
    return Fileset(prefix + kind, variants, samples)
