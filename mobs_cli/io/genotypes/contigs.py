"""Tells which names mean the same contig: chr1 and 1, chrM and MT, and PLINK's codes."""

from collections.abc import Callable, Iterable

ContigKey = Callable[[str], str]

# PLINK files the pseudo-autosomal regions apart from X, but with X's coordinates.
_SPELLINGS = {"X": "X", "XY": "X", "PAR1": "X", "PAR2": "X", "Y": "Y", "M": "MT", "MT": "MT"}
HUMAN_CODES = {"23": "X", "24": "Y", "25": "X", "26": "MT"}


def bare_name(name: str) -> str:
    return name[3:] if name[:3].lower() == "chr" and len(name) > 3 else name


def contig_key(name: str) -> str:
    """Return a key that is the same for all spellings of a contig that hold in every species."""
    bare = bare_name(name)
    if len(bare) == 2 and bare[0] == "0":  # BGEN files of the UK Biobank have 01 to 09
        bare = bare[1]
    return _SPELLINGS.get(bare.upper(), bare)


def _human_key(name: str) -> str:
    return HUMAN_CODES.get(key := contig_key(name), key)


def contig_matcher(genotypes: Iterable[str], others: Iterable[str]) -> ContigKey:
    """Choose the key for the contigs of the genotypes and those of the genes or regions, taken together.

    PLINK writes a human's X, Y, XY and MT as 23 to 26, but in cattle and sheep these are autosomes. So they
    are read as codes only if one side has the letters and none of the numbers, the other has no X beside its
    numbers, and neither counts past 26. The genotypes' list may be incomplete, as a VCF need not declare any.
    """
    sides = [list(genotypes), list(others)]
    keys = [set(map(contig_key, side)) for side in sides]
    if any(key.isdecimal() and len(key) == 2 and key > "26" for key in keys[0] | keys[1]):
        return contig_key
    for lettered, numbered in ((keys[1], sides[0]), (keys[0], sides[1])):
        has_letters = not lettered.isdisjoint(HUMAN_CODES.values()) and lettered.isdisjoint(HUMAN_CODES)
        if has_letters and "X" not in (bare_name(name).upper() for name in numbered):
            return _human_key
    return contig_key
