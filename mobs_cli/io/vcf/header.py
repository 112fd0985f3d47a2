"""Parses the header that VCF and BCF share."""

import logging
import re
import unicodedata
from dataclasses import dataclass

from mobs_cli.errors import MobsError
from mobs_cli.io.byte_ranges import text_of
from mobs_cli.io.genotypes.file import check_sample_count, check_samples

log = logging.getLogger(__name__)

FIXED_COLUMNS = ("#CHROM", "POS", "ID", "REF", "ALT", "QUAL", "FILTER", "INFO", "FORMAT")
_DECLARATION = re.compile(rb"(?m)^##(contig|FORMAT|INFO|FILTER)=<(.*)>")
_QUOTED = re.compile(rb'"(?:[^"\\]|\\.)*"')
_ID = re.compile(rb"(?:^|,)\s*ID=([^,]*)")
_IDX = re.compile(rb",IDX=(\d{1,9})(?:,|$)")


@dataclass(frozen=True)
class VcfHeader:
    """Holds what a header declares."""

    samples: list[str]
    contigs: dict[int, str]
    """These go by the number that BCF records use."""
    formats: dict[int, str]
    """These FORMAT keys go by that number too."""


def _names(name: str, line: bytes) -> list[str]:
    """Read the names, composed as the readers of tables compose theirs, so that accented names match."""
    try:
        text = line.decode()
    except UnicodeDecodeError:
        log.warning(
            f"{name}: sample names that are not UTF-8 are read as cp1252: convert them if that is wrong"
        )
        text = "\t".join(map(text_of, line.split(b"\t")))
    return unicodedata.normalize("NFC", text).split("\t")


def parse_header(name: str, text: bytes) -> VcfHeader:
    """Parse a header whose `text` ends with the #CHROM line."""
    meta, _, last = text.rstrip(b"\0\r\n\t ").rpartition(b"\n")
    check_sample_count(name, last.count(b"\t") + 1 - len(FIXED_COLUMNS))
    columns = [column.strip(" ") for column in _names(name, last)]
    fixed = tuple(column.upper() for column in columns[: len(FIXED_COLUMNS)])
    if fixed not in (FIXED_COLUMNS, FIXED_COLUMNS[:-1]):
        line = text.count(b"\n", 0, len(meta) + 1) + 1
        raise MobsError(
            f"{name}: line {line}: the header must end with {' '.join(FIXED_COLUMNS)} and the samples, "
            "separated by tabs: mend that line"
        )
    check_samples(name, columns[len(FIXED_COLUMNS) :])
    contigs: dict[str, int] = {}
    keys, formats = {"PASS": 0}, {}
    for kind, body in _DECLARATION.findall(meta):
        body = _QUOTED.sub(b"", body)
        if found := _ID.search(body):
            key, given, known = (
                text_of(found[1].strip()),
                _IDX.search(body),
                contigs if kind == b"contig" else keys,
            )
            number = known.setdefault(key, int(given[1]) if given else len(known))
            if kind == b"FORMAT":
                formats[number] = key
    return VcfHeader(columns[len(FIXED_COLUMNS) :], {number: key for key, number in contigs.items()}, formats)
