"""A VCF or BCF at a URL. htslib fetches the records, and we check what it lets pass."""

import contextlib
import logging
import os
import re
import tempfile
from collections.abc import Iterator
from urllib.parse import urlsplit

from mobs_cli.errors import MobsError
from mobs_cli.formats.bgzf import blocks
from mobs_cli.formats.bgzf.index import ContigIndex, UnusableIndex, read_index
from mobs_cli.formats.bgzf.random_access import Buffer
from mobs_cli.formats.bgzf.streams import Stream
from mobs_cli.formats.bgzf.writer import EOF_BLOCK
from mobs_cli.formats.genotypes.regions import region_set
from mobs_cli.formats.genotypes.source import ReadOptions
from mobs_cli.formats.genotypes.streamed import StreamedFile
from mobs_cli.formats.vcf.header import parse_header
from mobs_cli.formats.vcf.htslib import Htslib, HtslibError
from mobs_cli.formats.vcf.preamble import read_preamble

log = logging.getLogger(__name__)

_LAST_POSITION = 1 << 40  # past any contig, and within what htslib takes
_TIMEOUT_SECONDS = 60


def is_url(path: str) -> bool:
    return bool(re.match(r"(?i)[a-z][a-z0-9+]*://", path)) and not os.path.exists(path)


def _index(url: str, folder: str, declared: dict[int, str]) -> dict[str, ContigIndex] | None:
    """The index that htslib fetched. It takes any on trust, and with a stale one finds nothing.

    So the index must end where the file does. Only HTTP lets us ask for a file's size and last bytes.
    """
    from urllib.request import Request, urlopen

    if not (names := os.listdir(folder)):
        raise UnusableIndex("was not kept")
    index = read_index(os.path.join(folder, names[0]), declared)
    if urlsplit(url).scheme not in ("http", "https"):
        return index
    request = Request(url.partition("##idx##")[0], headers={"Range": f"bytes=-{len(EOF_BLOCK)}"})
    try:
        with urlopen(request, timeout=_TIMEOUT_SECONDS) as response:
            size = re.search(r"/(\d+)$", response.headers.get("Content-Range", ""))
            tail = response.read(len(EOF_BLOCK))
    except (OSError, ValueError):  # htslib may have credentials that we lack
        log.warning(f"{url}: its size is unknown, so a stale index would not be noticed")
        return index
    if not size:
        raise UnusableIndex("needs a server that sends parts of files")
    if tail != EOF_BLOCK:
        raise blocks.unfinished(url, int(size[1]))
    last = max((int(contig.ends.max()) for contig in index.values()), default=0)
    if (
        not 0
        <= int(size[1]) - (last >> 16)
        <= len(EOF_BLOCK) + (blocks.LARGEST_BLOCK if last & 0xFFFF else 0)
    ):
        raise UnusableIndex("is stale")
    return index


def _ranges(index: dict[str, ContigIndex], options: ReadOptions) -> list[tuple[str, int, int]]:
    """Contig, first and last position, in the file's order and without overlaps, as a local file gives."""
    regions = region_set(options, index)
    return [
        (contig, max(first, 1), min(after - 1, _LAST_POSITION))
        for contig in sorted(index, key=lambda name: index[name].starts.min())
        for first, after in (regions.ranges(contig).tolist() if regions else ())
        if first <= _LAST_POSITION
    ]


class RemoteFile(StreamedFile):
    def __init__(self, url: str, options: ReadOptions) -> None:
        if options.shard and options.shard[1] > 1:
            raise MobsError(f"{url}: a URL cannot be split into shards: download it, or split by regions")
        with contextlib.ExitStack() as undo:
            # htslib saves a remote index in its working directory, and prefers any of that name it finds.
            folder = undo.enter_context(tempfile.TemporaryDirectory())
            self._htslib = Htslib(folder)
            undo.callback(self._htslib.close)
            mode = "wbu" if urlsplit(url).path.endswith(".bcf") else "w"
            try:
                header, indexed = self._htslib.ask(("relay", url, mode, bool(options.regions)))
            except HtslibError as error:
                raise MobsError(f"{url}: {error}: check the address, and that it is a VCF or BCF") from None
            index = None
            try:
                if indexed:
                    index = _index(url, folder, parse_header(url, header.encode()).contigs)
            except UnusableIndex as why:
                log.warning(f"{url}: the index {why}, so it is not used, and the whole file is read")
            self._htslib.send(None if index is None else _ranges(index, options))
            stream = Stream(url, self._htslib.output.fileno())
            super().__init__(stream, self._checked(stream), read_preamble, options)
            self.known_contigs += index or ()
            self._cleanup = undo.pop_all()

    def _checked(self, stream: Stream) -> Iterator[Buffer]:
        yield from stream.content()
        if fault := self._htslib.outcome():
            raise MobsError(f"{stream.name}: {fault}: the file or its transfer is damaged: try a download")

    def close(self) -> None:
        self._cleanup.close()
