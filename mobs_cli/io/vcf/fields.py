"""Chooses the FORMAT field of each call, by the same rules whether VCF, BCF or htslib supplies the values."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Iterator
from functools import reduce
from itertools import compress
from typing import NamedTuple

import numpy as np

from mobs_cli.errors import MobsError
from mobs_cli.io.byte_ranges import ramps
from mobs_cli.io.genotypes import calls
from mobs_cli.io.genotypes.calls import Genotypes
from mobs_cli.io.genotypes.codec import RecordError
from mobs_cli.io.genotypes.dosages import ROUNDING_ERROR, Rounding, genotype_count
from mobs_cli.io.genotypes.source import MISSING, Chunk, ReadOptions
from mobs_cli.limits import MAX_LINE_BYTES

FIELDS = ("GP", "HDS", "DS", "GT")
"""Each field says less than the one before it, and is used where that is left out."""
_NEEDS = {"DS": "one number for each ALT", "HDS": "one or two numbers", "GP": "one number for each genotype"}


def choose_field(name: str, options: ReadOptions, first: Collection[str], declared: Collection[str]) -> str:
    """Choose for hard calls the plainest field of the first record, and failing that of the header.

    For soft calls, the richest of either: plink2 leaves DS out of each record whose calls are all certain.
    """
    if options.soft_calls:
        present = [field for field in FIELDS if field in first or field in declared]
    else:
        present = [field for keys in (first, declared) for field in FIELDS[::-1] if field in keys]
    if not first and not present:  # no records
        return options.field or "GT"
    if not present:
        raise MobsError(f"{name}: FORMAT has none of GT, DS, HDS and GP (it has {':'.join(first)}): add one")
    if options.field and options.field not in present:
        raise MobsError(f"{name}: it has no {options.field} field: give --field {present[0]}")
    return options.field or present[0]


def usable_fields(field: str) -> tuple[str, ...]:
    return FIELDS[FIELDS.index(field) :]


class GtCalls(NamedTuple):
    """Holds what GT says in some records."""

    records: np.ndarray
    calls: np.ndarray
    """These have a row for each ALT of each record."""
    single: np.ndarray | None = None
    """This marks the (records, samples) whose GT has one allele, be it `.`. It is None if none has."""


class Fields(ABC):
    """Turns the FORMAT values of a batch of records into rows. A format supplies the abstract methods."""

    def __init__(self, samples: list[str], alts: np.ndarray, rounding: Rounding) -> None:
        self.samples, self.alts, self._rounding = samples, alts, rounding
        self.haploid = np.zeros(len(alts), bool)
        """After `rows`, this marks the records that had haploid calls."""
        self.usable = np.ones(len(alts), bool)
        """After `rows`, this is False for multi-allelic records whose dosages cannot be told apart by ALT."""

    @abstractmethod
    def has(self, key: str) -> np.ndarray:
        """Mark the records whose FORMAT has this key."""

    @abstractmethod
    def genotypes(self, records: np.ndarray) -> Iterator[GtCalls]:
        """Yield the GT of each of these records once, in groups."""

    @abstractmethod
    def numbers(self, key: str, records: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield groups of these records, each with float32 records x samples x values, padded with NaN."""

    @abstractmethod
    def fault(self, record: int, message: str) -> RecordError: ...

    def count(self, records: np.ndarray, first: np.ndarray, *others: np.ndarray) -> GtCalls:
        """Count copies in each call's (records, samples) alleles: -1 if missing, and less past its last."""
        alts, second, single = self.alts[records], others[0] if others else first, None
        if not others or second.min() < -1:
            single = (second < -1) | (not others)
            second = np.where(single, first, second)
        highest = reduce(np.maximum, others, first)
        if highest.max() > alts.min() and (unlisted := highest > alts[:, None]).any():
            record, sample = np.argwhere(unlisted)[0]
            raise self.fault(
                records[record],
                f"sample {self.samples[sample]} has allele {highest[record, sample]}, "
                f"but ALT lists only {alts[record]}: mend the record",
            )
        if len(others) > 1 and (polyploid := others[1] >= -1).any():
            self._rounding.warnings.add(calls.POLYPLOID)
            first = np.where(polyploid, -1, first)
        return GtCalls(records, calls.count_alleles(first, second, alts), single)

    def may_be_haploid(self) -> np.ndarray:
        """Rule out the records that surely have no GT of one allele, if that is cheaper than reading GT."""
        return self.has("GT")

    def _calls(self, wanted: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
        """Read GT in the wanted records, and mark the (records, samples) where it has one allele."""
        records = np.flatnonzero(wanted & self.has("GT"))
        parts, single = list(self.genotypes(records)) if len(records) else [], None
        rows = [(part.records, Genotypes(part.calls)) for part in parts]
        hard = calls.interleave(rows, self.alts, len(self.samples)).calls
        for some, _, mask in parts:
            if mask is not None:
                single = np.zeros((len(self.alts), len(self.samples)), bool) if single is None else single
                single[some] = mask
        if single is not None:
            self.haploid |= (single & (hard[np.cumsum(self.alts) - self.alts] != MISSING)).any(axis=1)
        return hard, single

    def rows(self, field: str, sexual: np.ndarray) -> Genotypes:
        """Make a row for each ALT of each record, from `field` or, where that is left out, the next field.

        DS alone does not show who is haploid, so `sexual` records without GT are read by GP or HDS instead.
        """
        if field == "GT":
            return Genotypes(self._calls(self.usable)[0])
        alts, firsts = self.alts, np.cumsum(self.alts) - self.alts
        hard, single = self._calls(read := self.may_be_haploid())
        rows, unread = Genotypes(np.full_like(hard, MISSING)), np.ones(hard.shape, bool)
        blind = sexual & ~self.has("GT") & (alts == 1) & (field == "DS")
        for key in (FIELDS if blind.any() else usable_fields(field))[:-1]:
            wanted = self.has(key) & np.logical_or.reduceat(unread.any(axis=1), firsts)
            wanted &= blind | (key in usable_fields(field))
            for records, values in self._fitting(key, np.flatnonzero(wanted)):
                at, absent = ramps(firsts[records], alts[records]), np.isnan(values[..., 0])
                if key == "DS":
                    dosages = values.transpose(0, 2, 1).reshape(len(at), -1)  # a row per ALT
                    ones = None if single is None else single[records].repeat(values.shape[2], axis=0)
                    found = self._from_ds(dosages, ones, hard[at], sexual[records].repeat(values.shape[2]))
                    absent = np.isnan(dosages)
                elif key == "HDS":
                    found = self._rounding.haplotypes(values)
                else:
                    found = self._rounding.genotypes(_unscaled(values), int(alts[records[0]]))
                    absent = absent.repeat(alts[records], axis=0)
                if len(at) == len(unread) and unread.all():
                    rows, unread = found, absent
                else:
                    rows = self._filled(rows, at, unread[at] & ~absent, found)
                    unread[at] &= absent
        # plink2 writes no dosage where it equals the call, and other tools then write `.` there.
        lacking = np.logical_or.reduceat(unread.any(axis=1), firsts) & self.has("GT")
        hard = self._calls(lacking)[0] if (lacking & ~read).any() else hard
        if (unread := unread & (hard != MISSING)).any():
            self._rounding.warnings.add(f"where a sample has no {field}, its call in GT is used")
            at = np.flatnonzero(unread.any(axis=1))
            rows = self._filled(rows, at, unread[at], self._rounding.certain(hard[at]))
        return rows

    def _filled(self, rows: Genotypes, at: np.ndarray, wanted: np.ndarray, found: Genotypes) -> Genotypes:
        """Return `rows`, with the wanted cells of its rows `at` taken from `found`."""
        rows.calls[at] = np.where(wanted, found.calls, rows.calls[at])
        if found.probabilities is None:
            return rows
        probabilities = rows.probabilities
        if probabilities is None:
            probabilities = np.full((*rows.calls.shape, 3), np.nan, np.float32)
        probabilities[at] = np.where(wanted[..., None], found.probabilities, probabilities[at])
        return Genotypes(rows.calls, probabilities)

    def _fitting(self, key: str, records: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield `numbers` in groups with one count of ALT alleles, and as many values as that calls for."""
        for group, block in self.numbers(key, records) if len(records) else ():
            for alts in np.unique(self.alts[group]).tolist():
                same = self.alts[group] == alts
                some, values = (group, block) if same.all() else (group[same], block[same])
                counts = {"DS": (alts,), "HDS": (1, 2), "GP": (alts + 1, genotype_count(alts))}[key]
                if alts > 1 and (key == "HDS" or values.shape[2] < counts[0]):
                    self._unsplit(key, some[~np.isnan(values).all(axis=(1, 2))])
                elif values.shape[2] in counts:
                    yield some, values
                elif len(odd := np.argwhere(~np.isnan(values[..., -1]))):
                    record, sample = odd[0]
                    raise self.fault(
                        some[record],
                        f"sample {self.samples[sample]} has {values.shape[2]} values, "
                        f"where {key} needs {_NEEDS[key]}: mend the record",
                    )
                elif values.shape[2] > counts[-1]:  # only padding is left over
                    yield some, values[..., : counts[-1]]

    def _unsplit(self, key: str, records: np.ndarray) -> None:
        """Set aside the records to which a header's Number=1 leaves one dosage for several ALT alleles."""
        if len(records):
            self.usable[records] = np.any([self.has(other) for other in usable_fields(key)[1:]], 0)[records]
            self._rounding.warnings.add(
                f"some multi-allelic records do not have {key} for each ALT: "
                "their calls are used if they have any, and otherwise they are skipped"
            )

    def _from_ds(
        self, dosages: np.ndarray, single: np.ndarray | None, hard: np.ndarray, sexual: np.ndarray
    ) -> Genotypes:
        """Round DS, which for a haploid runs to 1 from imputation servers and plink2, and to 2 from others.

        A row is of the second kind if a haploid call has more than 1. Where no haploid call is ALT, a call of
        REF with more than 0.5 shows it too.
        """
        if single is None:
            return self._rounding.dosages(dosages)
        called, above_one = single & (hard != MISSING), dosages > 1 + ROUNDING_ERROR
        carried = (called & (hard > 0)).any(axis=1, keepdims=True)
        doubled = (called & (dosages > np.where(carried, 1, 0.5) + ROUNDING_ERROR)).any(axis=1, keepdims=True)
        # A lone `.` is plink2's uncertain male, and others' missing diploid call. It is haploid among haploid
        # calls, or on a sex chromosome where it stands beside diploid calls and never has more than 1.
        males = called.any(axis=1) | (sexual & ~single.all(axis=1) & ~(single & above_one).any(axis=1))
        haploid = single & males[:, None] & (doubled | ~above_one)
        return self._rounding.dosages(np.where(haploid & ~doubled, 2 * dosages, dosages), haploid)


def _unscaled(values: np.ndarray) -> np.ndarray:
    """Undo the Phred scale, which GP had until VCF 4.3, and still has in DRAGEN's files.

    On that scale the least likely of three genotypes has at least 4.8, and of two at least 3.
    """
    if not (high := values >= 3).any():
        return values
    told = high.max(axis=2)  # a sample without is missing, or else the record is not on this scale
    phred = told.any(axis=1) & (told | ~(values > 0).any(axis=2)).all(axis=1)
    unscaled = np.where(told[..., None], 10 ** (-values.clip(0) / 10), np.float32("nan"))
    return np.where(np.reshape(phred, (-1, 1, 1)), unscaled, values)


def check_rows(alts: np.ndarray, samples: int, starts: np.ndarray) -> None:
    """Refuse a short record with so many ALT alleles that it needs more memory than a long one may."""
    if (wide := np.cumsum(alts - 1) * samples > MAX_LINE_BYTES).any():
        raise RecordError(
            f"ALT lists {alts[wide][0]:,} alleles, too many for {samples:,} samples: drop such records",
            starts[wide][0],
        )


def read_rows(
    fields: Fields, field: str, contigs: list[str], contig: np.ndarray, sites: bytes, chunk: Chunk
) -> None:
    """Fill `chunk`, from records that lie on `contigs[contig]` and have a line in `sites` for each ALT."""
    rows = fields.rows(field, calls.are_sexual(contigs)[contig])
    if not fields.usable.all():
        chunk.skipped["multiallelic_dosage"] += int(np.count_nonzero(~fields.usable))
        kept = fields.usable.repeat(fields.alts)
        rows, sites = rows.take(kept), b"".join(line + b"\n" for line in compress(sites.split(b"\n"), kept))
    chunk.sites, (chunk.calls, chunk.probabilities) = sites, rows
    if field == "GT" and fields.has("DS").any() and rows.calls.min() == MISSING:  # as plink2 exports them
        chunk.warnings.add("some calls are missing in GT, but the records also have dosages: try --field DS")
    unknown = field == "DS" and not any(fields.has(key).any() for key in ("GT", "HDS", "GP"))
    chunk.warnings |= calls.ploidy_warnings(contigs, contig, fields.haploid, unknown)


def keep_records(
    inside: np.ndarray, alts: np.ndarray, has_field: np.ndarray, field: str, chunk: Chunk
) -> np.ndarray:
    reason = f"no_{field.lower()}"
    kept = calls.keep_usable(inside, {"no_alt": alts > 0, reason: has_field}, chunk)
    if chunk.skipped[reason]:
        chunk.warnings.add(f"records without {field} are skipped: --field chooses among GT, DS, HDS and GP")
    return kept
