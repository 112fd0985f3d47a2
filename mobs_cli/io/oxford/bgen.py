"""BGEN 1.1 to 1.3. The `bgen` package decodes the probabilities.

It can only reach a variant in the middle of a file by holding all the sites in memory, or through an index.
So we step over the variants' headers ourselves, and hand it the wanted ones as a small BGEN of their own.
"""

import contextlib
import logging
import os
import struct
import tempfile
import unicodedata
from collections import defaultdict
from collections.abc import Iterator
from itertools import islice
from typing import Any

import deflate
import numpy as np

from mobs_cli.errors import MobsError
from mobs_cli.io import byte_ranges
from mobs_cli.io.bgzf.blocks import COPY_AGAIN
from mobs_cli.io.genotypes import calls
from mobs_cli.io.genotypes.dosages import Rounding, genotype_count
from mobs_cli.io.genotypes.partitions import Partition, PartitionedFile, Sites
from mobs_cli.io.genotypes.samples import check_sample_count, check_samples
from mobs_cli.io.genotypes.source import ReadOptions
from mobs_cli.io.oxford.gen import check_field
from mobs_cli.io.oxford.samples import read_sample_file, sample_file
from mobs_cli.limits import MAX_LINE_BYTES

PARTITION_VARIANTS = 1024
_START = struct.Struct("<IIII4s")  # the first variant's offset less 4, the header's length, variants, samples
_COMPRESSION, _ZLIB, _HAS_NAMES = 3, 1, 1 << 31  # in the header's flags
_U16, _U32, _PLACE = (struct.Struct(layout).unpack_from for layout in ("<H", "<I", "<IH"))
_HEAD_BYTES = 256


def holds_bgen(head: bytes) -> bool:
    """Old files have zeros in place of the magic word."""
    if len(head) < _START.size:
        return False
    offset, length, _, samples, magic = _START.unpack_from(head)
    return magic == b"bgen" or (magic == bytes(4) and _START.size <= length <= offset and samples > 0)


@contextlib.contextmanager
def _package_log(warnings: set[str]) -> Iterator[None]:
    """The package would set up the root logger, and warn there of every variant that it finds malformed."""

    def noted(record: logging.LogRecord) -> bool:
        if record.levelno >= logging.WARNING:
            warnings.add("some probabilities in the BGEN add up to more than 1: check that it is not corrupt")
        return False

    root, silent = logging.getLogger(), logging.NullHandler()
    root.addHandler(silent)
    root.addFilter(noted)
    try:
        yield
    finally:
        root.removeFilter(noted)
        root.removeHandler(silent)


class BgenFile(PartitionedFile):
    kind = "oxford"

    def __init__(self, name: str, descriptor: int, options: ReadOptions) -> None:
        self.name, self._descriptor, self.field = name, descriptor, check_field(name, options)
        self.contigs, self._end = [], os.fstat(descriptor).st_size
        offset, length, variants, self._samples, _ = _START.unpack(os.pread(descriptor, _START.size, 0))
        check_sample_count(name, self._samples)
        if not _START.size <= length <= offset <= min(self._end - 4, MAX_LINE_BYTES):
            raise MobsError(f"{name}: the header is truncated or corrupt: {COPY_AGAIN}")
        header = os.pread(descriptor, offset + 4, 0)
        (self._flags,) = _U32(header, length)
        self._layout, self._compressed = self._flags >> 2 & 0xF, bool(self._flags & _COMPRESSION)
        if self._layout not in (1, 2):
            raise MobsError(f"{name}: it is BGEN 1.0 or an unknown version: convert it to 1.2 with qctool")
        self.samples = self._names(header[length + 4 :] if self._flags & _HAS_NAMES else None, options)
        super().__init__(list(self._find_partitions(offset + 4, variants)), options)

    def _names(self, stored: bytes | None, options: ReadOptions) -> list[str]:
        """A .sample file comes first, since plink2 stores FID_IID in the BGEN and the two apart in that."""
        own: list[str] = []
        at = 8  # past the block's length and count
        while stored and len(own) < self._samples and at + 2 <= len(stored):
            start, at = at + 2, at + 2 + _U16(stored, at)[0]
            own.append(unicodedata.normalize("NFC", byte_ranges.text_of(stored[start:at])))
        if own and own[0].startswith("(anonymous_sample_"):  # qctool's, when it was given no .sample file
            own = []
        path = options.oxford_samples or sample_file(self.name)
        if not options.oxford_samples and not os.path.isfile(path):
            if len(own) != self._samples:
                raise MobsError(
                    f"{self.name}: it does not name its samples, and there is no {path}: "
                    "give its .sample file with --oxford-samples"
                )
            check_samples(self.name, own)
            return own
        names = read_sample_file(path)
        if len(names) != self._samples:
            raise MobsError(
                f"{path}: it lists {len(names):,} samples, but {self.name} has {self._samples:,}: "
                "give the .sample file that belongs to it"
            )
        for stored_names in (own, [name.partition("_")[2] for name in own]):
            if stored_names != names and set(stored_names) == set(names):
                raise MobsError(
                    f"{path}: {self.name} has these samples in another order: give its own .sample"
                )
        return names

    def _variants(self, offset: int) -> Iterator[tuple[int, int, list[bytes], int]]:
        """From here on: where each variant's data starts and ends, its IDs, contig and alleles, and POS."""
        data, origin, wanted = b"", offset, _HEAD_BYTES
        while offset < self._end:
            try:
                at, texts = offset - origin + 4 * (self._layout == 1), []
                for _ in range(3):
                    start, at = at + 2, at + 2 + _U16(data, at)[0]
                    texts.append(data[start:at])
                position, alleles = _PLACE(data, at)
                at, alleles = (at + 4, 2) if self._layout == 1 else (at + 6, alleles)
                for _ in range(alleles):
                    start, at = at + 4, at + 4 + _U32(data, at)[0]
                    texts.append(data[start:at])
                length = 4 + _U32(data, at)[0]
            except struct.error:  # the header goes on past what was read
                if origin == offset and data:
                    if origin + len(data) >= self._end or wanted > MAX_LINE_BYTES:
                        raise self._damaged(offset) from None
                    wanted *= 4
                data, origin = os.pread(self._descriptor, wanted, offset), offset
                continue
            if self._layout == 1 and not self._compressed:
                length = 6 * self._samples
            if not alleles or length > MAX_LINE_BYTES or origin + at + length > self._end:
                raise self._damaged(offset)
            # Short variants are read many at a time. Between long ones, only the headers are read.
            wanted, offset = 1 << 16 if length < 1 << 13 else _HEAD_BYTES, origin + at + length
            yield origin + at, offset, texts, position

    def _damaged(self, offset: int, why: str = "") -> MobsError:
        return MobsError(f"{self.name}: truncated or corrupt near byte {offset:,}{why}: {COPY_AGAIN}")

    def _find_partitions(self, offset: int, expected: int) -> Iterator[Partition]:
        variants, first = self._variants(offset), 0
        while ends := [end for _, end, _, _ in islice(variants, PARTITION_VARIANTS)]:
            yield Partition(offset, ends[-1] - offset, first, len(ends))
            offset, first = ends[-1], first + len(ends)
        if first != expected:
            raise self._damaged(
                offset, f", after {first:,} of the {expected:,} variants that its header counts"
            )

    def read_sites(self, partition: Partition) -> Sites:
        """It also notes where the partition's variants lie, for `read_rows`."""
        variants = list(islice(self._variants(partition.offset), partition.variants))
        starts = [partition.offset, *(end for _, end, _, _ in variants)]
        self._places = [
            (start, data, end) for start, (data, end, _, _) in zip(starts, variants, strict=False)
        ]
        lines = []
        for _, _, (other, name, contig, ref, *alts), position in variants:
            if b"," in b"".join(alts):
                raise self._damaged(partition.offset, f", where an allele at {position} has a comma")
            name = other if name in (b"", b".") else name
            cells = (contig or b".", position, name or b".", ref or b".", b",".join(alts) or b".")
            lines.append(b"%b\t%d\t%b\t%b\t%b\n" % cells)
        buffer = np.frombuffer(b"".join(lines), np.uint8)
        if len(ends := np.flatnonzero(buffer < ord(" "))) != 5 * partition.variants:
            raise self._damaged(partition.offset, ", where an ID or an allele is not plain text")
        firsts, positions = np.append(0, ends[:-1] + 1), np.array([each[3] for each in variants])
        return Sites(buffer, firsts.reshape(-1, 5), ends.reshape(-1, 5), positions)

    def _inflated(self, start: int, data: int, end: int) -> bytes:
        """A variant without zlib's compression. The package would not compare its checksum, and is slower."""
        stored = os.pread(self._descriptor, end - start, start)
        if self._flags & _COMPRESSION != _ZLIB:
            return stored
        at = data - start
        # Layout 2 has the inflated length after the stored one. Uncompressed, it has that alone.
        length = stored[at + 4 : at + 8] if self._layout == 2 else b""
        size = int.from_bytes(length, "little") if length else 6 * self._samples
        with contextlib.suppress(deflate.DeflateError, ValueError):
            content = deflate.zlib_decompress(stored[at + 4 + len(length) :], min(size, MAX_LINE_BYTES))
            if len(content) == size:
                return stored[:at] + length + content
        raise self._damaged(start)

    def _decoded(self, variants: list[int], warnings: set[str]) -> Iterator[Any]:
        from bgen import BgenReader

        flags = self._flags & ~_HAS_NAMES & ~_ZLIB
        with tempfile.TemporaryFile() as file:
            file.write(_START.pack(_START.size, _START.size, len(variants), self._samples, b"bgen"))
            file.write(
                b"".join(
                    [flags.to_bytes(4, "little"), *(self._inflated(*self._places[each]) for each in variants)]
                )
            )
            file.seek(0)
            with _package_log(warnings), BgenReader(f"/dev/fd/{file.fileno()}", delay_parsing=True) as reader:
                yield from reader

    def read_rows(
        self, partition: Partition, sites: Sites, variants: np.ndarray, rounding: Rounding
    ) -> calls.Genotypes:
        """Variants whose probabilities have one shape and meaning are converted together."""
        alts, row = sites.alts[variants], 0
        groups: dict[tuple[int, bool, int], dict[int, np.ndarray]] = defaultdict(dict)
        try:
            for count, variant in zip(
                alts.tolist(), self._decoded(variants.tolist(), rounding.warnings), strict=True
            ):
                values, phased = variant.probabilities, variant.is_phased
                if values.shape[1] > (diploid := 2 * (count + 1) if phased else genotype_count(count)):
                    rounding.warnings.add(calls.POLYPLOID)
                    values = np.where(variant.ploidy[:, None] > 2, np.float32("nan"), values[:, :diploid])
                groups[count, phased, values.shape[1]][row] = values
                row += 1
        except (ValueError, RuntimeError, IndexError, MemoryError) as error:
            raise self._damaged(
                self._places[variants[min(row, len(variants) - 1)]][0], f" ({error})"
            ) from None
        parts, sexual = [], calls.are_sexual(sites.contigs[0])[sites.contigs[1][variants]]
        for (count, phased, _), group in groups.items():
            values = np.stack(list(group.values()))
            if phased:  # variants x samples x haplotypes x alleles, to a row per ALT
                values = values.reshape(len(group), self._samples, -1, count + 1)[..., 1:]
                rows = rounding.haplotypes(values.transpose(0, 3, 1, 2).reshape(-1, *values.shape[1:3]))
            else:
                rows = rounding.genotypes(values, count, sexual[list(group)])
            parts.append((np.array(list(group)), rows))
        return calls.interleave(parts, alts, self._samples)

    def close(self) -> None:
        os.close(self._descriptor)
