"""The header that VCF and BCF share, and the choice between GT and DS."""

import logging
import re
import unicodedata
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass

from mobs_cli.errors import MobsError
from mobs_cli.formats.byte_ranges import text_of
from mobs_cli.limits import MAX_SAMPLES

log = logging.getLogger(__name__)

FIXED_COLUMNS = ("#CHROM", "POS", "ID", "REF", "ALT", "QUAL", "FILTER", "INFO", "FORMAT")
_DECLARATION = re.compile(rb"(?m)^##(contig|FORMAT|INFO|FILTER)=<(.*)>")
_QUOTED = re.compile(rb'"(?:[^"\\]|\\.)*"')
_ID = re.compile(rb"(?:^|,)\s*ID=([^,]*)")
_IDX = re.compile(rb",IDX=(\d{1,9})(?:,|$)")


@dataclass(frozen=True)
class VcfHeader:
    samples: list[str]
    contigs: dict[int, str]
    """By the number that BCF records use."""
    formats: dict[int, str]
    """The FORMAT keys, likewise."""


def check_sample_count(name: str, count: int) -> None:
    if count > MAX_SAMPLES:
        raise MobsError(
            f"{name}: {count:,} samples are more than the limit of {MAX_SAMPLES:,}: take a subset"
        )


def check_samples(name: str, samples: Sequence[str]) -> None:
    if not samples:
        raise MobsError(f"{name}: it has no samples: give a file with genotypes, not only sites")
    if "" in samples:
        raise MobsError(f"{name}: sample {samples.index('') + 1} has no name: name it")
    if repeated := [sample for sample, count in Counter(samples).items() if count > 1]:
        listed = ", ".join(repeated[:3]) + (", ..." if len(repeated) > 3 else "")
        raise MobsError(f"{name}: duplicate sample names ({listed}): make them unique")


def _names(name: str, line: bytes) -> list[str]:
    """Composed, as the readers of tables compose theirs, so that accented names match."""
    try:
        text = line.decode()
    except UnicodeDecodeError:
        log.warning(
            f"{name}: sample names that are not UTF-8 are read as cp1252: convert them if that is wrong"
        )
        text = "\t".join(map(text_of, line.split(b"\t")))
    return unicodedata.normalize("NFC", text).split("\t")


def parse_header(name: str, text: bytes) -> VcfHeader:
    """`text` ends with the #CHROM line."""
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


def choose_field(name: str, wanted: str | None, first: Collection[str], declared: Collection[str]) -> str:
    """GT before DS, and the first record's FORMAT before the header's word."""
    present = [field for keys in (first, declared) for field in ("GT", "DS") if field in keys]
    if not first and not present:  # no records
        return wanted or "GT"
    if not present:
        raise MobsError(f"{name}: FORMAT has neither GT nor DS (it has {':'.join(first)}): add one of them")
    if wanted and wanted not in present:
        raise MobsError(f"{name}: it has no {wanted} field: give --field {present[0]}")
    return wanted or present[0]
