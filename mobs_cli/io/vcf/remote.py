"""Reads a VCF or BCF at a URL. htslib fetches the records, and we check what it lets pass."""

import contextlib
import itertools
import logging
import os
import re
import tempfile
from collections.abc import Iterator
from typing import NamedTuple
from urllib.parse import urlsplit

import numpy as np

from mobs_cli.errors import MobsError
from mobs_cli.io.bgzf import blocks
from mobs_cli.io.bgzf.index import ContigIndex, UnusableIndex, read_index
from mobs_cli.io.bgzf.random_access import Buffer
from mobs_cli.io.bgzf.writer import EOF_BLOCK
from mobs_cli.io.compression import Stream
from mobs_cli.io.genotypes.file import WHOLE, Portion
from mobs_cli.io.genotypes.records import StreamedFile
from mobs_cli.io.genotypes.regions import RegionSet
from mobs_cli.io.genotypes.source import ReadOptions, Task
from mobs_cli.io.vcf.htslib import Htslib, HtslibError
from mobs_cli.io.vcf.preamble import read_preamble
from mobs_cli.io.vcf.text import WHOLE_LAST_CALL

log = logging.getLogger(__name__)

_LAST_POSITION = 1 << 40  # past any contig, and within what htslib takes
_TIMEOUT_SECONDS = 60
_START = "start"  # the file that holds the header and the first record


def is_url(path: str) -> bool:
    return bool(re.match(r"(?i)[a-z][a-z0-9+]*://", path)) and not os.path.exists(path)


class _Ending(NamedTuple):
    """Holds the size of a remote file, and how it ends."""

    size: int
    last_bytes: bytes


def _ending(url: str) -> _Ending | None:
    """Fetch a file's end, or None if the server sends no parts. All but HTTP raise a ValueError."""
    from urllib.request import Request, urlopen

    if urlsplit(url).scheme not in ("http", "https"):
        raise ValueError(url)
    request = Request(url.partition("##idx##")[0], headers={"Range": f"bytes=-{len(EOF_BLOCK)}"})
    with urlopen(request, timeout=_TIMEOUT_SECONDS) as response:
        size = re.search(r"/(\d+)$", response.headers.get("Content-Range", ""))
        return _Ending(int(size[1]), response.read(len(EOF_BLOCK))) if size else None


def _check_last_line(url: str) -> None:
    """Refuse a cut last line, as htslib would take the 0 that is left of 0/1 for a whole call."""
    with contextlib.suppress(OSError, ValueError):
        ending = _ending(url)
        if ending and not (ending.last_bytes.endswith(b"\n") or WHOLE_LAST_CALL.search(ending.last_bytes)):
            raise blocks.truncated(url, ending.size, "as its last line has no newline")


def _index(url: str, folder: str, declared: dict[int, str]) -> dict[str, ContigIndex]:
    """Read the index that htslib fetched. It takes any on trust, and with a stale one finds nothing.

    So the index must end where the file does.
    """
    if not (names := [name for name in os.listdir(folder) if name != _START]):
        raise UnusableIndex("was not kept")
    index = read_index(os.path.join(folder, names[0]), declared)
    try:
        ending = _ending(url)
    except (OSError, ValueError):  # htslib may have credentials that we lack
        log.warning(f"{url}: its size is unknown, so a stale index would not be noticed")
        return index
    if not ending:
        raise UnusableIndex("needs a server that sends parts of files")
    if ending.last_bytes != EOF_BLOCK:
        raise blocks.unfinished(url, ending.size)
    last = max((int(contig.ends.max()) for contig in index.values()), default=0)
    most = len(EOF_BLOCK) + (blocks.LARGEST_BLOCK if last & 0xFFFF else 0)
    if not 0 <= ending.size - (last >> 16) <= most:
        raise UnusableIndex("is stale")
    return index


def _segments(index: dict[str, ContigIndex], regions: RegionSet | None) -> list[tuple[str, int, int]]:
    """List the wanted (contig, first, last) in the file's order, cut where the index's bins start."""
    segments = []
    for contig in sorted(index, key=lambda name: index[name].starts.min()):
        bins = np.unique(index[contig].lows) + 1
        for first, after in regions.ranges(contig).tolist() if regions else [(1, _LAST_POSITION)]:
            first, after = max(first, 1), min(after, _LAST_POSITION)
            edges = [
                first,
                *bins[np.searchsorted(bins, first, "right") : np.searchsorted(bins, after)].tolist(),
            ]
            segments += [(contig, a, b - 1) for a, b in itertools.pairwise([*edges, after]) if a < b]
    return segments


def _joined(segments: list[tuple[str, int, int]]) -> list[tuple[str, int, int]]:
    """Join neighbouring segments into one query."""
    joined: list[tuple[str, int, int]] = []
    for contig, first, last in segments:
        if joined and (joined[-1][0], joined[-1][2] + 1) == (contig, first):
            first = joined.pop()[1]
        joined.append((contig, first, last))
    return joined


class RemoteFile(StreamedFile):
    """Serves a URL. Opening fetches only its start and its index, so that no connection stands idle."""

    def __init__(self, url: str, options: ReadOptions) -> None:
        self.name, self._options = url, options
        self._binary = urlsplit(url).path.endswith(".bcf")
        self._sharded = bool(options.shard and options.shard[1] > 1)
        self._cleanup = contextlib.ExitStack()
        with self._cleanup:
            # htslib saves a remote index in its working directory, and prefers any of that name it finds.
            self._folder = self._cleanup.enter_context(tempfile.TemporaryDirectory())
            self._index = self._probe()
            if self._index is None and self._sharded:
                raise MobsError(
                    f"{url}: without a usable index, a URL cannot be split into shards: download it"
                )
            self.known_contigs += self._index or ()
            self._cleanup = self._cleanup.pop_all()

    def _start_htslib(self) -> Htslib:
        import ssl

        # The libcurl in cyvcf2's wheels looks for certificates only where Red Hat keeps them.
        certificates = ssl.get_default_verify_paths().cafile
        htslib = Htslib(self._folder, **{"CURL_CA_BUNDLE": certificates} if certificates else {})
        self._cleanup.callback(htslib.close)
        return htslib

    def _probe(self) -> dict[str, ContigIndex] | None:
        url, wants_index = self.name, bool(self._options.regions) or self._sharded
        try:
            with contextlib.closing(self._start_htslib()) as htslib:
                indexed = htslib.ask(("probe", url, self._binary, wants_index, _START))
        except HtslibError as error:
            raise MobsError(f"{url}: {error}: check the address, and that it is a whole VCF or BCF") from None
        if urlsplit(url).path.endswith(".vcf"):
            _check_last_line(url)
        with open(os.path.join(self._folder, _START), "rb") as start:
            stream = Stream(url, start.fileno())
            super().__init__(stream, stream.content(), read_preamble, self._options)
        try:
            return _index(url, self._folder, self._codec.contigs) if indexed else None
        except UnusableIndex as why:
            log.warning(f"{url}: the index {why}, so it is not used")
            return None

    def restrict(self, regions: RegionSet | None) -> None:
        """Keep to the regions. Shards share out segments, each counted as 16 kb, an index's finest bin."""
        super().restrict(regions)
        self._segments = None if self._index is None else _segments(self._index, regions)
        self.size = len(self._segments or ()) << 14 if self._sharded else None

    def tasks(self, portion: Portion) -> Iterator[Task]:
        ranges = None
        if self._segments is not None:
            low, high = (int(len(self._segments) * part) for part in portion)
            ranges = _joined(self._segments[low:high])
        htslib = self._start_htslib()
        htslib.send(("relay", self.name, self._binary, ranges))
        self._stream = Stream(self.name, htslib.output.fileno())
        buffers = self._checked(htslib)
        self._buffers = itertools.chain([read_preamble(self.name, buffers, self._options).body], buffers)
        for task in super().tasks(WHOLE):
            yield task._replace(done=None)

    def _checked(self, htslib: Htslib) -> Iterator[Buffer]:
        yield from self._stream.content()
        if fault := htslib.outcome():
            raise MobsError(f"{self.name}: {fault}: the file or its transfer is damaged: try a download")

    def close(self) -> None:
        self._cleanup.close()
