"""Reads Oxford .gen, which has a line for each variant, with three probabilities for each sample."""

import codecs
import os
import re
from collections.abc import Iterable, Iterator

import numpy as np

from mobs_cli.errors import MobsError
from mobs_cli.io import byte_ranges
from mobs_cli.io.bgzf.random_access import Buffer
from mobs_cli.io.byte_ranges import NUMBER, PADDING, decimals
from mobs_cli.io.compression import without_compression_suffix
from mobs_cli.io.genotypes import calls
from mobs_cli.io.genotypes.codec import LineCodec, Lookahead, Preamble, RecordError
from mobs_cli.io.genotypes.source import Chunk, ReadOptions
from mobs_cli.io.oxford.samples import read_sample_file, sample_file

_NAMED = re.compile(r"(?i)\.(gen|impute2?)$")
_FIRST_LINE = re.compile(rb"(?:\S+ +){2,3}\d+ +(?:[A-Z<*-]\S* +){2}[01](?:\.\d+)? [01]")
_USUAL_CONTIG = re.compile(rb"(?i)(chr)?(\d{1,2}|XY?|Y|MT?|PAR[12])")
# An ID like NAME:POS:REF:ALT may start with an rsID, as in IMPUTE2's panels, so NAME must look like a contig.
# In bcftools' NAME:POS_REF_ALT it is one.
_CONTIG_IN_ID = re.compile(
    rb"(?i)(?:\d{1,2}[A-Z]?|XY?|Y|Z|W|MT?|PAR[12]|[IVX]+|(?:chr|scaffold|contig|ctg|LG|N[CTW]_|GL0|KI2)[^:]+)"
    rb"(?=:\d+(?:[:_]|$))|(?!rs\d)[^:]+(?=:\d+_)"
)
NO_CONTIG = (b"---", b".", b"NA", b"")
_ADD_CONTIG = "put it first on each line, as in sed 's/^/22 /'"


def contig_in_ids(ids: Iterable[bytes]) -> bytes:
    """Find the contig of a variant that has none but in an ID such as 22:16050075:A:G, or else give `.`."""
    return next((found[0] for cell in ids if (found := _CONTIG_IN_ID.match(cell))), b".")


def holds_gen(name: str, head: bytes) -> bool:
    return bool(head and (_NAMED.search(without_compression_suffix(name)) or _FIRST_LINE.match(head)))


def check_field(name: str, options: ReadOptions) -> str:
    """Refuse a field that the format lacks. DS passes, as the probabilities' mean is what is rounded."""
    if options.field in ("GT", "HDS") or (options.field == "DS" and options.soft_calls):
        raise MobsError(f"{name}: it holds probabilities (GP), and no {options.field}: drop --field")
    return options.field or "GP"


class GenCodec(LineCodec):
    """Parses lines that start with [CHROM] SNPID RSID POS A B. plink2 writes CHROM in place of SNPID."""

    kind = "oxford"

    def __init__(self, name: str, samples: list[str], body: bytes, options: ReadOptions) -> None:
        super().__init__(samples, {}, check_field(name, options), body, options)
        lines = [line.split() for line in body.lstrip().split(b"\n", 2)[:2]]
        self._leading = len(lines[0]) - 3 * len(samples)
        if self._leading not in (5, 6):
            raise MobsError(
                f"{name}: its first line has {len(lines[0]):,} columns, not 5 or 6 and 3 for each of the "
                f"{len(samples):,} samples in its .sample file: check that the two belong together"
            )
        first, name_or_id = lines[0][:2]
        self._repeats = all(cells[0] == first for cells in lines if cells) and first not in (
            name_or_id,
            *NO_CONTIG,
        )

    def _contig(self, cells: list[bytes]) -> bytes:
        """Find a line's contig.

        IMPUTE2 writes none, but IDs may hold one. A contig, unlike an ID, repeats.
        """
        first = cells[0]
        if first not in NO_CONTIG and (self._leading == 6 or _USUAL_CONTIG.fullmatch(first)):
            return first
        if self._repeats and first not in NO_CONTIG and b":" not in first:
            return first
        return contig_in_ids(cells[: self._leading - 3])

    def contigs_in(self, data: bytes) -> list[str]:
        heads = (line.split(None, 3) for line in re.findall(rb"(?m)^(?:[ \t]*\S+[ \t]){3}", data))
        return [byte_ranges.text_of(name) for name in dict.fromkeys(map(self._contig, heads))]

    def _sites(self, lines: list[list[bytes]], starts: list[int]) -> list[tuple[bytes, ...]]:
        sites: list[tuple[bytes, ...]] = []
        for cells, start in zip(lines, starts, strict=True):
            other, name, position, first, second = cells[self._leading - 5 : self._leading]
            if not position.isdigit() or len(position) > byte_ranges.MOST_DIGITS:
                raise RecordError(f"the position is {byte_ranges.shown(position)}: mend the line", start)
            name = other if name in NO_CONTIG and self._leading == 6 else name
            sites.append((self._contig(cells), position, name, first, second))
        return sites

    def parse(self, data: bytes) -> tuple[Chunk, int]:
        chunk, used = calls.empty_chunk(len(self.samples)), data.rfind(b"\n") + 1
        buffer, width = (
            np.frombuffer(b"\n" + data[:used] + PADDING, np.uint8),
            self._leading + 3 * len(self.samples),
        )
        # A cell lies between two blanks that are not neighbours. Offsets in `buffer` are one past `data`'s.
        blanks = np.flatnonzero(buffer[: used + 1] <= ord(" "))
        starts, lengths = blanks[:-1] + 1, np.diff(blanks) - 1
        if not lengths.all():
            starts, lengths = starts[lengths > 0], lengths[lengths > 0]
        edges = byte_ranges.find_rare(buffer, byte_ranges.NEWLINE)
        counts = np.diff(np.searchsorted(starts, edges, "right"))
        if len(odd := np.flatnonzero((counts != width) & (counts > 0))):
            raise RecordError(
                f"it has {counts[odd[0]]:,} columns, but the first line has {width:,}: "
                "the file is truncated or corrupt, so mend the line or make the file again",
                int(edges[odd[0]]),
            )
        if not len(starts):
            return chunk, used
        starts, lengths = starts.reshape(-1, width), lengths.reshape(-1, width)
        firsts = (starts[:, 0] - 1).tolist()
        heads = zip(firsts, (starts[:, self._leading] - 1).tolist(), strict=True)
        sites = self._sites([data[start:end].split() for start, end in heads], firsts)
        names, contig = np.unique([site[0] for site in sites], return_inverse=True)
        contigs = list(map(byte_ranges.text_of, names.tolist()))
        if "." in contigs:
            if self.regions:
                raise RecordError(
                    f"it names no contig: {_ADD_CONTIG}", firsts[names[contig].tolist().index(b".")]
                )
            chunk.warnings.add(f"lines of the .gen that name no contig get `.`: {_ADD_CONTIG}")
        inside = self.inside(contigs, contig, np.array([int(site[1]) for site in sites]), chunk)
        kept = calls.keep_usable(
            inside, {"no_alt": np.array([s[4] not in (b".", b"0") for s in sites])}, chunk
        )
        if not len(kept):
            return chunk, used
        values, valid = decimals(buffer, starts[kept, self._leading :], lengths[kept, self._leading :])
        if not valid.all():
            row, column = np.argwhere(~valid)[0]
            raise RecordError(
                f"sample {self.samples[column // 3]} has a probability that is no number: mend the line",
                firsts[kept[row]],
            )
        sexual = calls.are_sexual(contigs)[contig[kept]]
        rows = self.rounding(chunk).genotypes(values.reshape(len(kept), -1, 3), 1, sexual)
        chunk.sites = b"".join(b"\t".join(sites[row]) + b"\n" for row in kept.tolist())
        chunk.calls, chunk.probabilities = rows.calls, rows.probabilities
        chunk.warnings |= calls.ploidy_warnings(contigs, contig[kept], np.zeros(len(kept), bool))
        return chunk, used

    def parse_last(self, data: bytes) -> Chunk:
        """Take a last line without its newline only if no digits can be lost: it must add up to 1."""
        chunk, _ = self.parse(data + b"\n")
        if data.strip():
            last = data.rsplit(None, 3)[1:]
            if not all(map(NUMBER.fullmatch, last)) or abs(sum(map(float, last)) - 1) > 1e-3:
                raise RecordError(
                    "the last line has no newline, so the file looks truncated: if it is whole, add one"
                )
            chunk.warnings.add("the .gen's last line has no newline: check that the file is whole")
        return chunk


def read_gen_preamble(name: str, buffers: Iterator[Buffer], options: ReadOptions) -> Preamble:
    path = options.oxford_samples or sample_file(name)
    if not options.oxford_samples and not os.path.isfile(path):
        raise MobsError(
            f"{name}: a .gen does not name its samples: give its .sample file with --oxford-samples"
        )
    samples, ahead = read_sample_file(path), Lookahead(buffers)
    try:
        ahead.find(b"\n", ahead.find(b"\n", 0) + 1)
    except RecordError as error:
        raise MobsError(f"{name}: line 1: {error}") from None
    if b"\r" in ahead.data.partition(b"\n")[0].rstrip():
        raise MobsError(f"{name}: its lines end in CR alone: convert them with tr '\\r' '\\n'")
    mark = codecs.BOM_UTF8 if ahead.data.startswith(codecs.BOM_UTF8) else b""
    body = bytes(ahead.data[len(mark) :])
    return Preamble(GenCodec(name, samples, body, options), mark, body)
