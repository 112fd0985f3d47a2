"""Reads the calls and dosages of a .bed or a .pgen, through pgenlib."""

import contextlib
import os
from collections.abc import Iterator
from typing import Any

import numpy as np

from mobs_cli.errors import MobsError
from mobs_cli.io.bgzf.blocks import COPY_AGAIN
from mobs_cli.io.genotypes import calls
from mobs_cli.io.genotypes.calls import Genotypes
from mobs_cli.io.genotypes.codec import BATCH_BYTES
from mobs_cli.io.genotypes.contigs import HUMAN_CODES, bare_name
from mobs_cli.io.genotypes.dosages import Rounding
from mobs_cli.io.genotypes.partitions import Partition, PartitionedFile, Sites
from mobs_cli.io.genotypes.source import MISSING, ReadOptions
from mobs_cli.io.plink.sidecars import MAGIC, MALE, Fileset, VariantTable, read_samples

_BED_MAGIC = MAGIC + b"\x01"
_HEADER_BYTES = 12
_INDEX_BLOCK = 1 << 16  # a .pgen's index lists its variants in blocks of this many
_DOSAGE_BITS = 0x60


def _is_padded(bed: str, samples: int) -> bool:
    """Tell whether the spare bits after the last sample stay the same. If not, they are more samples."""
    width = -(-samples // 4)
    with open(bed, "rb") as file:
        lasts = file.read(BATCH_BYTES)[len(_BED_MAGIC) + width - 1 :: width]
    return len({byte >> 2 * (samples % 4 or 4) for byte in lasts}) <= 1


def _has_dosages(pgen: str, head: bytes, variants: int) -> bool:
    """Look for dosages among the index's record types, as pgenlib does not say whether there are any."""
    mode, control = head[2], head[11]
    if mode < 0x10:  # records of a fixed width: 2 is calls, and 3 and 4 are dosages
        return mode in (3, 4)
    if not 4 <= control & 0xF < 8:  # types of four bits, or none, have no room for it
        return False
    with open(pgen + ".pgi" if mode >= 0x20 else pgen, "rb") as file:
        file.seek(_HEADER_BYTES + 8 * -(-variants // _INDEX_BLOCK))
        for first in range(0, variants, _INDEX_BLOCK):
            count = min(_INDEX_BLOCK, variants - first)
            if (np.frombuffer(file.read(count), np.uint8) & _DOSAGE_BITS).any():
                return True
            lengths, alleles, flags = (control & 3) + 1, control >> 4 & 3, control >> 6 == 3
            file.seek(count * (lengths + alleles) + flags * -(-count // 8), os.SEEK_CUR)
    return False


class PlinkFile(PartitionedFile):
    """Serves a .bed or .pgen with its two text files."""

    kind = "plink"

    def __init__(self, files: Fileset, options: ReadOptions) -> None:
        for path in files:
            if not os.path.isfile(path):
                raise MobsError(
                    f"{path}: there is no such file: keep the three files of a PLINK set together"
                )
        self.name, self._files = files.calls, files
        self._handle: Any = None
        self._owner, self._multiallelic = 0, False
        self.samples, self._sexes = read_samples(files.samples)
        with open(self.name, "rb") as file:
            head = file.read(_HEADER_BYTES)
        if not head.startswith(MAGIC) or head[2:3] in (b"\0", b""):
            raise MobsError(f"{self.name}: it is not a .pgen or a variant-major .bed: make it with plink2")
        self._is_bed = head.startswith(_BED_MAGIC)
        if options.field in ("HDS", "GP") or (options.field == "DS" and self._is_bed):
            what = (
                "a .bed has no dosages" if self._is_bed else f"a .pgen has GT and DS, but no {options.field}"
            )
            raise MobsError(f"{self.name}: {what}: drop --field {options.field}")
        # pgenlib takes the counts on trust, and would meet a cut only at the end.
        variants = self._count_variants(head)
        self._table = VariantTable(files.variants, variants)
        try:
            if variants != self._table.variants:
                raise MobsError(
                    f"{self.name}: it does not hold the {self._table.variants:,} variants of "
                    f"{files.variants} by the {len(self.samples):,} samples of {files.samples}: "
                    "one is truncated or foreign: remake them"
                )
            if variants:
                self._hard_calls(np.array([variants - 1]))
                self._handle, self._owner = None, 0
            # plink2 leaves no call where a dosage is over 0.1 from one, so its calls alone lose variants.
            self._dosages = not self._is_bed and _has_dosages(self.name, head, self._table.variants)
            self.field, self.contigs = options.field or ("DS" if self._dosages else "GT"), self._table.contigs
            super().__init__(self._table.partitions, options)
        except BaseException:
            self.close()
            raise

    def _count_variants(self, head: bytes) -> int | None:
        """Count the variants, or return None if the file does not fit the number of samples."""
        samples = len(self.samples)
        if self._is_bed:
            variants, rest = divmod(os.path.getsize(self.name) - len(_BED_MAGIC), -(-samples // 4))
            return variants if not rest and _is_padded(self.name, samples) else None
        fits = len(head) == _HEADER_BYTES and int.from_bytes(head[7:11], "little") == samples
        return int.from_bytes(head[3:7], "little") if fits else None

    def _open(self, multiallelic: bool) -> Any:
        """Open a reader. Allele counts cost a pass and memory, so they are gathered only when needed."""
        import pgenlib

        arguments = (os.fsencode(self.name), len(self.samples), self._table.variants)
        if not multiallelic:
            with contextlib.suppress(RuntimeError):  # it insists on them; any other fault will recur
                return pgenlib.PgenReader(*arguments), False
        return pgenlib.PgenReader(*arguments, allele_idx_offsets=self._table.allele_offsets()), True

    @contextlib.contextmanager
    def _reader(self, variants: np.ndarray, multiallelic: bool = False) -> Iterator[Any]:
        """Lend this process's reader. Forked processes would otherwise share a file position."""
        try:
            if self._owner != os.getpid() or multiallelic > self._multiallelic:
                self._handle, self._multiallelic = self._open(multiallelic or self._multiallelic)
                self._owner = os.getpid()
            yield self._handle
        except RuntimeError as error:
            raise MobsError(
                f"{self.name}: truncated or corrupt near variant {variants[0] + 1:,} "
                f"({' '.join(str(error).split())}): {COPY_AGAIN}"
            ) from None

    def _hard_calls(self, variants: np.ndarray) -> np.ndarray:
        values = np.empty((len(variants), len(self.samples)), np.int8)
        with self._reader(variants) as reader:
            reader.read_list(variants.astype(np.uint32), values)
        if values.min() < 0:  # pgenlib's missing is -9
            values |= (values < 0).view(np.int8) * np.int8(MISSING)
        return values

    def _haploid_samples(self, contig: str, warnings: set[str]) -> np.ndarray:
        """Mark the samples that have one copy of a contig: males on X, and everyone on Y and MT."""
        name = self._table.haploid_contig(contig)
        if name == "X" and not self._sexes.all():
            warnings.add(
                f"{self._files.samples}: samples of unknown sex are taken for diploid on X: "
                "give their sex with plink2 --update-sex"
            )
        if not name and not self._table.has_header and bare_name(contig) in HUMAN_CODES:
            warnings.add(
                f"{self._files.variants}: a .bim names no species, so dosages on 23 to 26 are taken for "
                "diploid: if these are a human's X, Y and MT, rename them with plink2 --output-chr MT"
            )
        return np.where(name == "X", self._sexes == MALE, bool(name) or self._table.is_haploid)

    def _dosage_rows(self, variants: np.ndarray, haploid: np.ndarray | None, rounding: Rounding) -> Genotypes:
        """Round the dosages. A haploid's is stored from 0 to 2 too, but a stored call of 1 is kept."""
        values = np.empty((len(variants), len(self.samples)), np.float32)
        with self._reader(variants) as reader:
            reader.read_dosages_list(variants.astype(np.uint32), values)
        if values.min() < 0:
            values[values < 0] = np.nan
        return rounding.dosages(values, None if haploid is None else haploid & (values != 1))

    def read_sites(self, partition: Partition) -> Sites:
        return self._table.sites(partition)

    def read_rows(
        self, partition: Partition, sites: Sites, variants: np.ndarray, rounding: Rounding
    ) -> Genotypes:
        alts, numbers, parts = sites.alts[variants], partition.first + variants, []
        if len(some := np.flatnonzero(alts == 1)):
            if self.field == "DS" and self._dosages:
                used, contig = np.unique(sites.contigs[1][variants[some]], return_inverse=True)
                masks = np.array(
                    [self._haploid_samples(sites.contigs[0][i], rounding.warnings) for i in used]
                )
                haploid = masks[contig] if masks.any() else None
                parts.append((some, self._dosage_rows(numbers[some], haploid, rounding)))
            else:
                parts.append((some, rounding.certain(self._hard_calls(numbers[some]))))
        if len(some := np.flatnonzero(alts > 1)):  # a .pgen has no dosages for these
            alleles = np.empty((len(some), 2 * len(self.samples)), np.int32)
            with self._reader(numbers[some], multiallelic=True) as reader:
                reader.read_alleles_list(numbers[some].astype(np.uint32), alleles)
            parts.append(
                (some, rounding.certain(calls.count_alleles(alleles[:, ::2], alleles[:, 1::2], alts[some])))
            )
        return calls.interleave(parts, alts, len(self.samples))

    def close(self) -> None:
        self._table.close()
        self._handle, self._owner = None, 0
