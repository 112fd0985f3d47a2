"""One VCF record at a time, in plain Python: every legal spelling of a call, and why others are not."""

import math
import re

import numpy as np

from mobs_cli.formats.byte_ranges import text_of
from mobs_cli.formats.genotypes.calls import POLYPLOID, count_alleles, round_dosages
from mobs_cli.formats.vcf.codec import RecordError

_CALL = re.compile(rb"[/|]?(?:\.|\d{1,9})(?:[/|](?:\.|\d{1,9}))*")
_ALLELE = re.compile(rb"\.|\d+")
_FLOAT = re.compile(rb"[-+]?(?:(?:\d+(?:\.\d*)?|\.\d+)(?:e[-+]?\d+)?|nan|inf|infinity)", re.IGNORECASE)


def shown(text: bytes) -> str:
    return repr(text_of(text[:30]) + ("..." if len(text) > 30 else ""))


def dosage(text: bytes) -> float | None:
    """NaN if it is missing, and None if it is not a number."""
    return math.nan if text == b"." else float(text) if _FLOAT.fullmatch(text) else None


class PlainRecord:
    """The values of one FORMAT key. `text` is the record's sample columns."""

    def __init__(self, text: bytes, place: int, samples: list[str], alts: int) -> None:
        text = text.rstrip(b"\t\r ")
        if (count := text.count(b"\t") + bool(text)) != len(samples):
            raise RecordError(
                f"it has {count:,} sample columns, but the header names {len(samples):,}: "
                "the file is truncated or corrupt, so mend the line or make the file again"
            )
        self._values = text.split(b"\t")
        if place or b":" in text:  # trailing fields may be dropped
            split = (cell.split(b":") for cell in self._values)
            self._values = [cell[place] if place < len(cell) else b"." for cell in split]
        self._samples, self._alts = samples, alts
        self._distinct = {value: number for number, value in enumerate(dict.fromkeys(self._values))}
        self._index = np.fromiter(map(self._distinct.__getitem__, self._values), np.intp, count)

    def _fault(self, value: bytes, why: str) -> RecordError:
        sample = self._samples[self._values.index(value)]
        return RecordError(f"sample {sample} has {shown(value)}, {why}: mend the record")

    def genotypes(self, warnings: set[str]) -> tuple[np.ndarray, bool]:
        """A row of calls per ALT, and whether any call was haploid."""
        pairs, haploid = [], False
        for value in self._distinct:
            if not _CALL.fullmatch(value):
                raise self._fault(value, "which is not a genotype")
            alleles = [-1 if allele == b"." else int(allele) for allele in _ALLELE.findall(value)]
            if max(alleles) > self._alts:
                raise self._fault(value, f"but ALT lists only {self._alts}")
            if len(alleles) > 2:
                warnings.add(POLYPLOID)
                alleles = [-1]
            haploid |= len(alleles) == 1 and alleles[0] >= 0
            pairs.append((alleles[0], alleles[-1]))
        first, second = np.array(pairs).T[:, None]
        return count_alleles(first, second, np.array([self._alts]))[:, self._index], haploid

    def dosages(self, tolerance: float, warnings: set[str]) -> np.ndarray:
        columns = []
        for value in self._distinct:
            numbers = [math.nan] * self._alts if value == b"." else [dosage(x) for x in value.split(b",")]
            if len(numbers) != self._alts or None in numbers:
                raise self._fault(value, f"where DS needs one number for each of {self._alts} ALT alleles")
            columns.append(numbers)
        with np.errstate(over="ignore"):
            return round_dosages(np.array(columns, np.float32).T, tolerance, warnings)[:, self._index]
