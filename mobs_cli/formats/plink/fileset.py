"""PLINK .bed and .pgen filesets, through pgenlib."""

import contextlib
import os
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from mobs_cli.errors import MobsError
from mobs_cli.formats import byte_ranges
from mobs_cli.formats.bgzf.blocks import COPY_AGAIN
from mobs_cli.formats.genotypes import calls
from mobs_cli.formats.genotypes.file import Share, task_records
from mobs_cli.formats.genotypes.regions import RegionSet, contig_key
from mobs_cli.formats.genotypes.source import MISSING, Chunk, ReadOptions, Task
from mobs_cli.formats.plink.sidecars import Block, Sites, VariantTable, read_samples
from mobs_cli.formats.vcf.codec import BATCH_BYTES

MAGIC = b"\x6c\x1b"
_BED_MAGIC = MAGIC + b"\x01"
_COMPANIONS = {
    ".pgen": ((".pvar", ".pvar.zst", ".bim"), (".psam", ".fam")),
    ".bed": ((".bim", ".pvar", ".pvar.zst"), (".fam", ".psam")),
}
_CALLS_OF = {".pvar": ".pgen", ".pvar.zst": ".pgen", ".psam": ".pgen", ".bim": ".bed", ".fam": ".bed"}


class Fileset(NamedTuple):
    calls: str
    variants: str
    samples: str


def _start(path: str) -> bytes:
    with open(path, "rb") as file:
        return file.read(len(_BED_MAGIC))


def _is_padded(bed: str, samples: int) -> bool:
    """Whether the spare bits after the last sample stay the same. If they vary, they are more samples."""
    width = -(-samples // 4)
    with open(bed, "rb") as file:
        lasts = file.read(BATCH_BYTES)[len(_BED_MAGIC) + width - 1 :: width]
    return len({byte >> 2 * (samples % 4 or 4) for byte in lasts}) <= 1


def find_fileset(path: str) -> Fileset | None:
    """The fileset that a path is a member or the prefix of. Its other members need not exist."""
    named = next((suffix for suffix in (*_COMPANIONS, *_CALLS_OF) if path.endswith(suffix)), "")
    prefix = path.removesuffix(named)
    if path == "-":
        return None
    if not os.path.exists(path) or os.path.isdir(path):
        prefix, kind = path, next((suffix for suffix in _COMPANIONS if os.path.isfile(path + suffix)), "")
    else:
        kind = _CALLS_OF.get(named) or (named if os.path.isfile(path) and _start(path)[:2] == MAGIC else "")
    if named in (".bim", ".fam") and not os.path.isfile(prefix + ".bed") and os.path.isfile(prefix + ".pgen"):
        kind = ".pgen"
    if not kind:
        return None
    variants, samples = (
        prefix + next((suffix for suffix in choices if os.path.isfile(prefix + suffix)), choices[0])
        for choices in _COMPANIONS[kind]
    )
    return Fileset(prefix + kind, variants, samples)


class Run(NamedTuple):
    """Consecutive variants of one block."""

    block: Block
    start: int
    end: int


class PlinkFile:
    def __init__(self, files: Fileset, options: ReadOptions) -> None:
        for path in files:
            if not os.path.isfile(path):
                raise MobsError(
                    f"{path}: there is no such file: keep the three files of a PLINK set together"
                )
        self.name, self.field, self._files = files.calls, options.field or "GT", files
        self._regions = RegionSet(options.regions) if options.regions else None
        self._tolerance = options.dosage_tolerance
        self._handle: Any = None
        self._owner, self._multiallelic = 0, False
        self.samples = read_samples(files.samples)
        self._step = task_records(options, len(self.samples), 4 * len(self.samples))
        self._table = VariantTable(files.variants)
        try:
            self._check()
            self.contigs = list(self._table.contigs)
            self._runs = list(self._find_runs())
        except BaseException:
            self.close()
            raise
        self._count = sum(run.end - run.start for run in self._runs)
        self.size: int | None = self._count * (len(self.samples) // 4 + 1)

    def _check(self) -> None:
        """pgenlib takes the counts on trust, and would meet a cut only at the end."""
        samples, variants, size = len(self.samples), self._table.variants, os.path.getsize(self.name)
        with open(self.name, "rb") as file:
            head = file.read(11)
        if not head.startswith(MAGIC) or head[2:3] == b"\0":
            raise MobsError(f"{self.name}: it is not a .pgen or a variant-major .bed: make it with plink2")
        if head.startswith(_BED_MAGIC):
            matches = size == len(_BED_MAGIC) + variants * -(-samples // 4) and _is_padded(self.name, samples)
            if self.field == "DS":
                raise MobsError(f"{self.name}: a .bed has no dosages: drop --field DS")
        else:
            matches = head[3:] == (variants | samples << 32).to_bytes(8, "little")
        if not matches:
            raise MobsError(
                f"{self.name}: it does not hold the {variants:,} variants of {self._files.variants} by the "
                f"{samples:,} samples of {self._files.samples}: one is truncated or foreign: remake them"
            )
        if variants:
            self._first_alts(np.array([variants - 1]), set())
            self._handle, self._owner = None, 0

    def _find_runs(self) -> Iterator[Run]:
        for block in self._table.blocks:
            if self._regions is None:
                yield Run(block, 0, block.variants)
                continue
            sites = self._table.sites(block)
            contigs, contig = sites.contigs()
            self.contigs = list(dict.fromkeys([*self.contigs, *contigs]))
            if len(inside := np.flatnonzero(self._regions.contain(contigs, contig, sites.positions, set()))):
                yield Run(block, int(inside[0]), int(inside[-1]) + 1)

    def present(self, keys: set[str]) -> set[str]:
        return keys & set(map(contig_key, self.contigs))

    def tasks(self, share: Share) -> Iterator[Task]:
        low, high = (int(self._count * part) for part in share)
        held: list[Run] = []
        passed, room = 0, self._step
        for block, start, end in self._runs:
            shift, passed = start - passed, passed + end - start
            start, end = max(start, low + shift), min(end, high + shift)
            while start < end:
                held.append(Run(block, start, stop := min(end, start + room)))
                start, room = stop, room - (stop - start)
                if not room or stop - shift == high:
                    yield Task(held, (stop - shift) / self._count)
                    held, room = [], self._step

    def _open(self, multiallelic: bool) -> Any:
        """Allele counts cost a pass and memory, so they are gathered only once they are needed."""
        import pgenlib

        arguments = (os.fsencode(self.name), len(self.samples), self._table.variants)
        if not multiallelic:
            with contextlib.suppress(RuntimeError):  # it insists on them; any other fault will recur
                return pgenlib.PgenReader(*arguments), False
        return pgenlib.PgenReader(*arguments, allele_idx_offsets=self._table.allele_offsets()), True

    @contextlib.contextmanager
    def _reader(self, variants: np.ndarray, multiallelic: bool = False) -> Iterator[Any]:
        """Each process has its own, since forked ones would share a file position."""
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

    def _first_alts(self, variants: np.ndarray, warnings: set[str]) -> np.ndarray:
        """The calls of variants that have one ALT."""
        values = np.empty((len(variants), len(self.samples)), np.int8 if self.field == "GT" else np.float32)
        with self._reader(variants) as reader:
            (reader.read_list if self.field == "GT" else reader.read_dosages_list)(
                variants.astype(np.uint32), values
            )
        if self.field == "GT":
            return np.bitwise_or(values, (values < 0).view(np.int8) * np.int8(MISSING), out=values)
        values[values < 0] = np.nan
        return calls.round_dosages(values, self._tolerance, warnings)

    def _every_alt(self, variants: np.ndarray, alts: np.ndarray) -> np.ndarray:
        """These are hard calls even for DS: a .pgen has no dosages for multi-allelic variants."""
        alleles = np.empty((len(variants), 2 * len(self.samples)), np.int32)
        with self._reader(variants, multiallelic=True) as reader:
            reader.read_alleles_list(variants.astype(np.uint32), alleles)
        return calls.count_alleles(alleles[:, ::2], alleles[:, 1::2], alts)

    def _calls(self, variants: np.ndarray, alts: np.ndarray, warnings: set[str]) -> np.ndarray:
        parts = []
        if len(single := np.flatnonzero(alts == 1)):
            parts.append((single, self._first_alts(variants[single], warnings)))
        if len(multiple := np.flatnonzero(alts > 1)):
            parts.append((multiple, self._every_alt(variants[multiple], alts[multiple])))
        return calls.interleave(parts, alts, len(self.samples))

    def _rows(self, run: Run, sites: Sites) -> Iterator[Chunk]:
        notes, (contigs, contig) = calls.empty_chunk(len(self.samples)), sites.contigs()
        inside = np.zeros(len(contig), bool)
        inside[run.start : run.end] = True
        if self._regions:
            inside &= self._regions.contain(contigs, contig, sites.positions, notes.warnings)
        kept = calls.keep_usable(inside, sites.alts, inside, self.field, notes)
        notes.warnings |= calls.ploidy_warnings(contigs, contig[kept], self.field, np.zeros(len(kept), bool))
        step = max(1, BATCH_BYTES // len(self.samples))
        for some in (kept[at : at + step] for at in range(0, len(kept), step)):
            text = byte_ranges.join_fields(sites.buffer, sites.starts[some], sites.ends[some])
            rows = self._calls(run.block.first + some, sites.alts[some], notes.warnings)
            yield Chunk(calls.split_alts(text, sites.alts[some]), rows)
        yield notes

    def chunks(self, payload: list[Run]) -> Iterator[Chunk]:
        for run in payload:
            yield from self._rows(run, self._table.sites(run.block))

    def close(self) -> None:
        self._table.close()
        self._handle, self._owner = None, 0
