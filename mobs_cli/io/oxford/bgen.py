"""Reads BGEN 1.1 to 1.3, many variants at once.

The `bgen` package decodes one variant at a time, and made a screen more than twice as slow.
"""

import math
import os
import struct
import unicodedata
from collections.abc import Callable, Iterator
from functools import cache
from itertools import islice

import deflate
import numpy as np

from mobs_cli.errors import MobsError
from mobs_cli.io import byte_ranges
from mobs_cli.io.bgzf.blocks import COPY_AGAIN
from mobs_cli.io.genotypes import calls
from mobs_cli.io.genotypes.dosages import Rounding, genotype_count
from mobs_cli.io.genotypes.file import check_sample_count, check_samples
from mobs_cli.io.genotypes.partitions import Partition, PartitionedFile, Sites
from mobs_cli.io.genotypes.regions import RegionSet
from mobs_cli.io.genotypes.source import MISSING, ReadOptions
from mobs_cli.io.oxford.gen import NO_CONTIG, check_field, contig_in_ids
from mobs_cli.io.oxford.samples import read_sample_file, sample_file
from mobs_cli.limits import MAX_LINE_BYTES

PARTITION_VARIANTS = 1024
_START = struct.Struct("<IIII4s")  # the first variant's offset less 4, the header's length, variants, samples
_COMPRESSION, _ZLIB, _HAS_NAMES = 3, 1, 1 << 31  # in the header's flags
_U16, _U32 = struct.Struct("<H").unpack_from, struct.Struct("<I").unpack_from
_HEAD_BYTES = 256
# A block of layout 2 has these fields, a byte for each sample, two more bytes, and then the probabilities.
_BLOCK_START = struct.Struct("<IHBB")  # samples, alleles, the lowest ploidy, the highest
_PLOIDY, _IS_MISSING = 0x3F, 0x80  # in a sample's byte
_OVER_ONE = "some probabilities in the BGEN add up to more than 1: check that it is not corrupt"
_ADD_CONTIG = "give it one with qctool -assume-chromosome"


def holds_bgen(head: bytes) -> bool:
    """Tell whether a file starts as a BGEN does. Old files have zeros in place of the magic word."""
    if len(head) < _START.size:
        return False
    offset, length, _, samples, magic = _START.unpack_from(head)
    return magic == b"bgen" or (magic == bytes(4) and _START.size <= length <= offset and samples > 0)


def _zstd_decompressor() -> Callable[[bytes, int], bytes]:
    """Return a function from a block and its full size to its content. Damage raises a ValueError."""
    import zstandard

    decompressor = zstandard.ZstdDecompressor()

    def decompress(data: bytes, size: int) -> bytes:
        try:
            return decompressor.stream_reader(data).read(size + 1)
        except zstandard.ZstdError as error:
            raise ValueError(error) from None

    return decompress


def _integers(data: np.ndarray, bits: int, count: int) -> np.ndarray:
    """Unpack (variants, count) numbers of so many bits from (variants, bytes)."""
    if bits in (8, 16, 32):
        return data[:, : count * bits // 8].view(f"<u{bits // 8}")
    starts = np.arange(count) * bits
    spans = np.pad(data, [(0, 0), (0, 8)]).take((starts >> 3)[:, None] + np.arange(8), axis=1)
    words = spans.view("<i8")[..., 0]
    return words >> (starts & 7) & (1 << bits) - 1


def _completed(stored: np.ndarray, bits: int, warnings: set[str]) -> np.ndarray:
    """Turn (..., k - 1) stored numbers into (k, ...) probabilities. The last is what the others leave."""
    values = np.empty((stored.shape[-1] + 1, *stored.shape[:-1]), np.float32)
    values[:-1], values[-1] = np.moveaxis(stored, -1, 0), 1
    values[:-1] /= np.float32(2**bits - 1)
    for share in values[:-1]:
        values[-1] -= share
    if values[-1].min() < -1e-6:
        warnings.add(_OVER_ONE)
    np.maximum(values[-1], 0, out=values[-1])
    return values


@cache
def _rows_of_bytes(phased: int, tolerance: float, soft: bool) -> calls.Genotypes:
    """Round once what every two bytes can say of a diploid with one ALT, in the order of their uint16."""
    rounding, pairs = Rounding(tolerance, soft), np.arange(1 << 16, dtype="<u2").view(np.uint8)
    if phased:
        return rounding.haplotypes(_completed(pairs.reshape(1, -1, 2, 1), 8, set())[1])
    return rounding.genotypes(np.moveaxis(_completed(pairs.reshape(1, -1, 2), 8, set()), 0, -1), 1)


def _look_up(numbers: np.ndarray, missing: np.ndarray, phased: int, rounding: Rounding) -> calls.Genotypes:
    """Decode (variants, 2 x samples) bytes, as biobanks store them, several times faster than in floats."""
    codes, table = numbers.view("<u2").copy(), _rows_of_bytes(phased, rounding.tolerance, rounding.soft)
    if not phased and ((codes & 0xFF) + (codes >> 8)).max() > 0xFF:
        rounding.warnings.add(_OVER_ONE)
    rounded = table.calls[0].take(codes) | missing.view(np.int8) * np.int8(MISSING)
    if table.probabilities is None:
        return calls.Genotypes(rounded)
    probabilities = table.probabilities[0].take(codes, axis=0)
    probabilities[missing] = np.nan
    return calls.Genotypes(rounded, probabilities)


def _layout_2_rows(
    blocks: np.ndarray, samples: int, alts: int, sexual: np.ndarray, rounding: Rounding
) -> calls.Genotypes:
    """Decode (variants, bytes) blocks that agree in their ploidies, their phasing and their bits.

    A block that contradicts itself raises a ValueError.
    """
    end = _BLOCK_START.size + samples
    counts = np.frombuffer(_BLOCK_START.pack(samples, alts + 1, 0, 0)[:6], np.uint8)
    if blocks.shape[1] < end + 2 or (blocks[:, :6] != counts).any():
        raise ValueError("its counts of samples and alleles differ from the header's")
    flags, (phased, bits) = blocks[:, _BLOCK_START.size : end], blocks[0, end : end + 2].tolist()
    ploidies = flags[0] & _PLOIDY
    present = np.flatnonzero(np.bincount(ploidies)).tolist()
    stored = {each: each * alts if phased else math.comb(each + alts, alts) - 1 for each in present}
    count = sum(size * int(np.count_nonzero(ploidies == each)) for each, size in stored.items())
    if phased > 1 or not 1 <= bits <= 32 or count * bits > 8 * (blocks.shape[1] - end - 2):
        raise ValueError("its probabilities do not fit their block")
    if present[-1] > 2:
        rounding.warnings.add(calls.POLYPLOID)
    numbers, missing = _integers(blocks[:, end + 2 :], bits, count), flags >= _IS_MISSING
    if (present, alts, bits) == ([2], 1, 8) and not sexual.any():
        return _look_up(numbers, missing, phased, rounding)

    def probabilities(numbers: np.ndarray, ploidy: int) -> np.ndarray:
        """Give (genotypes, variants, samples), or if phased (alleles, variants, samples, haplotypes)."""
        shape = (ploidy, alts) if phased else (stored[ploidy],)
        return _completed(numbers.reshape(len(blocks), -1, *shape), bits, rounding.warnings)

    if present == [2]:
        values = probabilities(numbers, 2)
    else:  # as `Rounding` expects, a haploid's values are followed by NaN
        shape = (alts + 1, *flags.shape, 2) if phased else (genotype_count(alts), *flags.shape)
        values = np.full(shape, np.nan, np.float32)
        sizes = np.array([stored.get(each, 0) for each in range(present[-1] + 1)])[ploidies]
        for ploidy in {1, 2}.intersection(present):
            some = np.flatnonzero(ploidies == ploidy)
            places = byte_ranges.ramps(sizes.cumsum()[some] - sizes[some], sizes[some])
            found = probabilities(numbers[:, places], ploidy)
            if phased:
                values[:, :, some, :ploidy] = found
            else:
                values[: len(found), :, some] = found
    if missing.any():
        values[:, missing] = np.nan
    if phased:  # a row for each ALT
        return rounding.haplotypes(values[1:].swapaxes(0, 1).reshape(-1, samples, 2))
    return rounding.genotypes(np.moveaxis(values, 0, -1), alts, sexual)


def _alike(
    blocks: list[bytes | bytearray], alts: np.ndarray, described: int
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield the places and the (variants, bytes) of blocks that can be decoded together.

    They agree in their ALT alleles, their length, and the ploidy bits of their first `described` bytes.
    """
    shapes = np.fromiter(map(len, blocks), np.int64) << 16 | alts
    for shape in np.unique(shapes).tolist():
        rows = np.flatnonzero(shapes == shape)
        joined = b"".join([blocks[row] for row in rows.tolist()])
        matrix = np.frombuffer(joined, np.uint8).reshape(len(rows), shape >> 16)
        ploidies = matrix[:, :described] & _PLOIDY
        if (ploidies == ploidies[0]).all():
            yield rows, matrix
        else:
            kinds = np.unique(ploidies.view(f"V{ploidies.shape[1]}")[:, 0], return_inverse=True)[1]
            yield from ((rows[kinds == kind], matrix[kinds == kind]) for kind in range(kinds.max() + 1))


class BgenFile(PartitionedFile):
    """Steps over the variants' headers to find any of them, so it needs no index and no list of sites."""

    kind = "oxford"

    def __init__(self, name: str, descriptor: int, options: ReadOptions) -> None:
        self.name, self._descriptor, self.field = name, descriptor, check_field(name, options)
        self.contigs, self._end = [], os.fstat(descriptor).st_size
        offset, length, variants, self._samples, _ = _START.unpack(os.pread(descriptor, _START.size, 0))
        check_sample_count(name, self._samples)
        if not _START.size <= length <= offset <= min(self._end - 4, MAX_LINE_BYTES):
            raise MobsError(f"{name}: the header is truncated or corrupt: {COPY_AGAIN}")
        header = os.pread(descriptor, offset + 4, 0)
        (flags,) = _U32(header, length)
        self._layout, self._compression = flags >> 2 & 0xF, flags & _COMPRESSION
        if self._layout not in (1, 2):
            raise MobsError(f"{name}: it is BGEN 1.0 or an unknown version: convert it to 1.2 with qctool")
        self.samples = self._names(header[length + 4 :] if flags & _HAS_NAMES else None, options)
        super().__init__(list(self._find_partitions(offset + 4, variants)), options)

    def _names(self, stored: bytes | None, options: ReadOptions) -> list[str]:
        """Name the samples. A .sample file comes first, since plink2 stores FID_IID in the BGEN itself."""
        in_bgen: list[str] = []
        at = 8  # past the block's length and count
        while stored and len(in_bgen) < self._samples and at + 2 <= len(stored):
            start, at = at + 2, at + 2 + _U16(stored, at)[0]
            in_bgen.append(unicodedata.normalize("NFC", byte_ranges.text_of(stored[start:at])))
        if in_bgen and in_bgen[0].startswith("(anonymous_sample_"):  # qctool's, for want of names
            in_bgen = []
        path = options.oxford_samples or sample_file(self.name)
        if not options.oxford_samples and not os.path.isfile(path):
            if len(in_bgen) != self._samples:
                raise MobsError(
                    f"{self.name}: it does not name its samples, and there is no {path}: "
                    "give its .sample file with --oxford-samples"
                )
            check_samples(self.name, in_bgen)
            return in_bgen
        names = read_sample_file(path)
        if len(names) != self._samples:
            raise MobsError(
                f"{path}: it lists {len(names):,} samples, but {self.name} has {self._samples:,}: "
                "give the .sample file that belongs to it"
            )
        for stored_names in (in_bgen, [name.partition("_")[2] for name in in_bgen]):
            if stored_names != names and set(stored_names) == set(names):
                raise MobsError(
                    f"{path}: {self.name} has these samples in another order: give its own .sample"
                )
        return names

    def _variants(self, offset: int) -> Iterator[tuple[int, int, bytes, int, int, int, int, int, int]]:
        """Step over the variants from here on. This runs for all of them on opening, so it copies nothing.

        Yield where each one's data starts and ends in the file, and some bytes that hold its header. Then
        follow the places in those bytes of its two IDs, its contig, POS, its first allele and its data.
        """
        data, origin, wanted, is_old = b"", offset, _HEAD_BYTES, self._layout == 1
        while offset < self._end:
            try:
                first = offset - origin + 4 * is_old
                second = first + 2 + _U16(data, first)[0]
                contig = second + 2 + _U16(data, second)[0]
                position = contig + 2 + _U16(data, contig)[0]
                at = alleles = position + (4 if is_old else 6)
                for _ in range(2 if is_old else _U16(data, position + 4)[0]):
                    at += 4 + _U32(data, at)[0]
                length = 4 + _U32(data, at)[0]
            except struct.error:  # the header goes on past what was read
                if origin == offset and data:
                    if origin + len(data) >= self._end or wanted > MAX_LINE_BYTES:
                        raise self._damaged(offset) from None
                    wanted *= 4
                data, origin = os.pread(self._descriptor, wanted, offset), offset
                continue
            if is_old and not self._compression:
                length = 6 * self._samples
            if at == alleles or length > MAX_LINE_BYTES or origin + at + length > self._end:
                raise self._damaged(offset)
            # Short variants are read many at a time. Between long ones, only the headers are read.
            wanted, offset = 1 << 16 if length < 1 << 13 else _HEAD_BYTES, origin + at + length
            yield origin + at, offset, data, first, second, contig, position, alleles, at

    def _damaged(self, offset: int, why: str = "") -> MobsError:
        return MobsError(f"{self.name}: truncated or corrupt near byte {offset:,}{why}: {COPY_AGAIN}")

    def _find_partitions(self, offset: int, expected: int) -> Iterator[Partition]:
        variants, first = self._variants(offset), 0
        while ends := [variant[1] for variant in islice(variants, PARTITION_VARIANTS)]:
            yield Partition(offset, ends[-1] - offset, first, len(ends))
            offset, first = ends[-1], first + len(ends)
        if first != expected:
            raise self._damaged(
                offset, f", after {first:,} of the {expected:,} variants that its header counts"
            )

    def restrict(self, regions: RegionSet | None) -> None:
        if regions and "." in self.known_contigs:
            raise MobsError(f"{self.name}: a variant names no contig: {_ADD_CONTIG}")
        super().restrict(regions)

    def read_sites(self, partition: Partition) -> Sites:
        """Read the sites, and note where the partition's variants lie, for `read_rows`."""
        variants = list(islice(self._variants(partition.offset), partition.variants))
        self._spans, lines, positions = np.array([variant[:2] for variant in variants]), [], []
        for _, _, data, first, second, third, place, at, end in variants:
            other, name, contig = data[first + 2 : second], data[second + 2 : third], data[third + 2 : place]
            (position,), alleles = _U32(data, place), []
            while at < end:
                alleles.append(data[at + 4 : (at := at + 4 + _U32(data, at)[0])])
            if (alts := b",".join(alleles[1:])).count(b",") > max(len(alleles) - 2, 0):
                raise self._damaged(partition.offset, f", where an allele at {position} has a comma")
            contig = contig_in_ids((other, name)) if contig in NO_CONTIG else contig
            name = other if name in (b"", b".") else name
            lines.append(
                b"%b\t%d\t%b\t%b\t%b\n" % (contig, position, name or b".", alleles[0] or b".", alts or b".")
            )
            positions.append(position)
        buffer = np.frombuffer(b"".join(lines), np.uint8)
        if len(ends := np.flatnonzero(buffer < ord(" "))) != 5 * partition.variants:
            raise self._damaged(partition.offset, ", where an ID or an allele is not plain text")
        firsts = np.append(0, ends[:-1] + 1)
        return Sites(buffer, firsts.reshape(-1, 5), ends.reshape(-1, 5), np.array(positions))

    def _stored(self, variants: np.ndarray) -> Iterator[tuple[int, bytes]]:
        """Yield where these variants' data starts, and its bytes. Neighbours are read together."""
        for run in np.split(variants, np.flatnonzero(np.diff(variants) > 1) + 1):
            spans = self._spans[run].tolist()
            origin = spans[0][0]
            data = os.pread(self._descriptor, spans[-1][1] - origin, origin)
            yield from [(start, data[start - origin : end - origin]) for start, end in spans]

    def _blocks(self, variants: np.ndarray) -> list[bytes | bytearray]:
        """Read these variants' blocks of probabilities, and decompress them."""
        # Before a block stands its stored length, and in a compressed layout 2 also its full one.
        skipped = 4 * (bool(self._compression) + (self._layout == 2))
        if not self._compression:
            return [stored[skipped:] for _, stored in self._stored(variants)]
        inflate = deflate.zlib_decompress if self._compression == _ZLIB else _zstd_decompressor()
        blocks: list[bytes | bytearray] = []
        for start, stored in self._stored(variants):
            try:
                size = _U32(stored, 4)[0] if self._layout == 2 else 6 * self._samples
                if size > MAX_LINE_BYTES or len(block := inflate(stored[skipped:], size)) != size:
                    raise self._damaged(start)
            except (deflate.DeflateError, ValueError, struct.error):
                raise self._damaged(start) from None
            blocks.append(block)
        return blocks

    def read_rows(
        self, partition: Partition, sites: Sites, variants: np.ndarray, rounding: Rounding
    ) -> calls.Genotypes:
        """Decode the variants whose blocks have one shape and meaning together."""
        alts, (contigs, contig) = sites.alts[variants], sites.contigs
        sexual, parts = calls.are_sexual(contigs)[contig[variants]], []
        if "." in contigs:
            rounding.warnings.add(f"a variant of the BGEN that names no contig gets `.`: {_ADD_CONTIG}")
        described = _BLOCK_START.size + self._samples + 2 if self._layout == 2 else 0
        for rows, blocks in _alike(self._blocks(variants), alts, described):
            count = int(alts[rows[0]])
            try:
                if self._layout == 2:
                    found = _layout_2_rows(blocks, self._samples, count, sexual[rows], rounding)
                else:
                    values = blocks.view("<u2").reshape(len(rows), self._samples, 3) / np.float32(1 << 15)
                    found = rounding.genotypes(values, count, sexual[rows])
            except ValueError as error:
                raise self._damaged(self._spans[variants[rows[0]], 0], f" ({error})") from None
            parts.append((rows, found))
        return calls.interleave(parts, alts, self._samples)

    def close(self) -> None:
        os.close(self._descriptor)
