"""Turns a file or a pipe, compressed or not and in any encoding, into numbered lines."""

import codecs
import io
import logging
import os
import re
import stat
import tempfile
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from mobs_cli import limits
from mobs_cli.errors import MobsError
from mobs_cli.io.compression import decompressed, is_compressed, peek
from mobs_cli.io.tables.cells import some
from mobs_cli.runtime.output import input_name

log = logging.getLogger(__name__)

BLOCK_BYTES = 1 << 18
_STRAY_BYTES = re.compile("[\udc80-\udcff]+")
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_FOREIGN = {
    b"PK\x03\x04": "a workbook or zip archive",
    b"\xd0\xcf\x11\xe0": "an Excel workbook",
    b"BZh91AY": "compressed with bzip2",
    b"\xfd7zXZ": "compressed with xz",
    b"%%MatrixMarket": "a sparse matrix in Matrix Market form, which lacks the names and the zeros",
    b"\x93NUMPY": "a NumPy array",
    b"X\n\0\0\0": "an RDS file of R",
    b"RDX3\n": "a workspace of R",
    b"PAR1\x15": "a Parquet file",
    b"\x89HDF": "an HDF5 file",
    b"BCF\x02": "a BCF",
    b"##fileformat=VCF": "a VCF",
    b"\x6c\x1b": "a PLINK genotype file",
}


class Line(NamedTuple):
    number: int
    text: str


class Input:
    """Names a table in messages, and counts its places in rows. A file counts them in lines."""

    unit = "row"

    def __init__(self, name: str) -> None:
        self.name = name
        self._said: set[str] = set()

    def say(self, message: str, level: int = logging.INFO) -> None:
        """Log a message once, however often the table is read."""
        if message not in self._said:
            self._said.add(message)
            log.log(level, f"{self.name}: {message}")

    def error(self, line: int, message: str) -> MobsError:
        return MobsError(f"{self.name}: {self.unit} {line}: {message}")

    def check_names(self, names: Sequence[str], lines: Sequence[int] | int | None, what: str) -> None:
        """Refuse names, of samples for instance, that are absent or repeated. `lines` says where they are."""

        def fault(index: int, message: str) -> MobsError:
            if lines is None:
                return MobsError(f"{self.name}: {message}")
            return self.error(lines if isinstance(lines, int) else lines[index], message)

        if not names:
            raise MobsError(f"{self.name}: the table has no {what}s: check that it is whole")
        if what == "sample" and len(names) > (most := limits.MAX_SAMPLES):
            raise fault(most, f"more than the limit of {most:,} samples: use fewer")
        if not all(names):
            raise fault(names.index(""), f"a {what} has no ID: name it, or remove it")
        if repeated := [name for name, count in Counter(names).items() if count > 1]:
            second = names.index(repeated[0], names.index(repeated[0]) + 1)
            raise fault(second, f"duplicate {what} IDs ({some(repeated, 5)}): keep one of each")


class TextFile(Input):
    """Reads an open input. A pipe gives its lines once, unless `again` has it copied to scratch first.

    `begun` stands for a pipe that someone else has already read from.
    """

    unit = "line"

    def __init__(
        self, path: str, encoding: str | None = None, again: bool = False, begun: io.RawIOBase | None = None
    ) -> None:
        super().__init__(input_name(path))
        self._encoding = self._checked(encoding) if encoding else None
        self._position = 0
        try:
            self._file = begun or open(0 if path == "-" else path, "rb", closefd=path != "-")  # noqa: SIM115
        except OSError as error:
            raise MobsError(f"{self.name}: cannot read ({error.strerror}): check the path") from error
        status = os.fstat(self._file.fileno())
        seekable = not begun and stat.S_ISREG(status.st_mode) and not self._file.tell()
        self.size = status.st_size if seekable else None
        if again and self.size is None:
            self._copy_to_scratch()

    def _checked(self, encoding: str) -> str:
        try:
            "a".encode(encoding)
            codecs.getincrementaldecoder(encoding)("replace").decode(b"a")
        except (LookupError, ValueError) as error:
            raise MobsError(
                f"{self.name}: unknown encoding {encoding!r}: give --encoding a name such as utf-8 or cp1252"
            ) from error
        return encoding

    def _copy_to_scratch(self) -> None:
        try:
            copy = tempfile.TemporaryFile()  # noqa: SIM115
            copy.writelines(self._raw())
            copy.flush()
        except OSError as error:
            raise MobsError(
                f"{self.name}: cannot copy the pipe to scratch ({error.strerror}): give a file, or set TMPDIR"
            ) from error
        self._file.close()
        self._file, self.size = copy, copy.tell()  # type: ignore[assignment]

    def close(self) -> None:
        self._file.close()

    @property
    def done(self) -> float | None:
        """Return the share read so far, or None on a pipe."""
        return min(1.0, self._position / self.size) if self.size else None

    def _raw(self) -> Iterator[bytes]:
        position = 0
        while True:
            try:
                if self.size is None:
                    block = self._file.read(BLOCK_BYTES)
                else:  # passes, and forked processes, must not share a file position
                    block = os.pread(self._file.fileno(), BLOCK_BYTES, position)
            except OSError as error:
                raise MobsError(f"{self.name}: cannot read ({error.strerror}): check the disk") from error
            if not block:
                return
            self._position = position = position + len(block)
            yield block

    def _decoded(self) -> Iterator[str]:
        start, blocks = peek(decompressed(self.name, self._raw()), 64)
        if is_compressed(start):
            raise MobsError(f"{self.name}: this is compressed twice: decompress it once")
        for magic, kind in _FOREIGN.items():
            if start.startswith(magic):
                raise MobsError(f"{self.name}: this is {kind}: give a text table here, plain, gzip or zstd")
        marked = next((name for mark, name in _MARKS.items() if start.startswith(mark)), None)
        encoding = marked or _wide_encoding(start) or self._encoding
        decoder = codecs.getincrementaldecoder(encoding or "utf-8")(
            "strict" if encoding else "surrogateescape"
        )
        for block in blocks:
            yield decoder.decode(block)
        yield decoder.decode(b"", final=True)

    def _repaired(self, text: str, number: int) -> str:
        """Drop the byte-order marks of a line that is not plain ASCII, and decode any legacy code page."""
        try:
            text.encode()
        except UnicodeEncodeError:
            self.say(
                "not UTF-8, so read as cp1252: if names come out wrong, give --encoding", logging.WARNING
            )
            try:
                text = _STRAY_BYTES.sub(
                    lambda run: run[0].encode(errors="surrogateescape").decode("cp1252"), text
                )
            except UnicodeError as error:
                raise self.error(number, "neither UTF-8 nor cp1252 text: give --encoding") from error
        return text.replace("\ufeff", "")

    def lines(self) -> Iterator[Line]:
        """Yield every line, from the start, without its line end."""
        number = 0
        try:
            for text, ended in _split_lines(self._decoded()):
                number += 1
                if "\0" in text:
                    raise self.error(number, "binary data, not text: check the file, or give --encoding")
                if not ended:
                    self.say(f"line {number} has no line end: check that the file is whole", logging.WARNING)
                yield Line(number, text if text.isascii() else self._repaired(text, number))
        except UnicodeError as error:
            if isinstance(error, UnicodeDecodeError):
                number += error.object[: error.start].count(b"\n")
            raise self.error(
                number + 1, "the text is cut, or in another encoding: check --encoding"
            ) from error
        except OverflowError as error:
            raise self.error(
                number + 1, f"longer than the limit of {limits.MAX_LINE_BYTES:,} bytes: check the line ends"
            ) from error


def _wide_encoding(start: bytes) -> str | None:
    """Recognise UTF-16 without a byte-order mark, known by the zero half of each ASCII character."""
    even, odd = start[0:256:2], start[1:256:2]
    for name, low, high in (("utf-16-le", even, odd), ("utf-16-be", odd, even)):
        if 2 * high.count(0) > len(high) and 10 * low.count(0) < len(low):
            return name
    return None


def _split_lines(blocks: Iterable[str]) -> Iterator[tuple[str, bool]]:
    """Yield each line, and whether it had a line end: LF, CRLF or CR."""
    pending: list[str] = []
    size, after_return = 0, False
    for block in filter(None, blocks):
        text = block.removeprefix("\n") if after_return else block
        after_return = block.endswith("\r")
        if "\r" in text:
            text = text.replace("\r\n", "\n").replace("\r", "\n")
        start = 0
        while True:
            end = text.find("\n", start)  # much faster than `split` on long lines
            pending.append(text[start:end] if end >= 0 else text[start:])
            size += len(pending[-1])
            if size > limits.MAX_LINE_BYTES:
                raise OverflowError
            if end < 0:
                break
            yield "".join(pending), True
            pending, size, start = [], 0, end + 1
    if last := "".join(pending).rstrip("\x1a").rstrip(" "):
        yield last, False
