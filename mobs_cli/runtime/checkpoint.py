"""A checkpoint keeps a run's finished work on disk, so that the run can go on after a kill or an error.

The file is a line that names the format, then records that are only ever appended. Each has its length
and CRC-32 in front, so one that a kill cut short is recognised and dropped. The first record describes
the run. A record is JSON followed by raw bytes, never a pickle: reading a file must not run code.

sqlite3 would not do: forked workers read the records, and its connections may not cross a fork.
"""

import contextlib
import hashlib
import json
import logging
import os
import struct
import tempfile
import time
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import deflate
import numpy as np

from mobs_cli import __version__
from mobs_cli.errors import MobsError
from mobs_cli.runtime.output import open_locked

log = logging.getLogger(__name__)

MAGIC = b"mobs checkpoint 1\n"
FRAME = struct.Struct("<QQI")  # bytes of JSON, raw bytes, and the CRC-32 of both
SYNC_SECONDS = 30  # a kill loses nothing that was written; a power cut loses at most this much


def checkpoint_path(prefix: str) -> str:
    return f"{prefix}.checkpoint"


def fingerprint(*parts: Any) -> str:
    """Digest arrays, bytes and anything whose `repr` is the same in every process."""
    digest = hashlib.sha256()
    for part in parts:
        if isinstance(part, np.ndarray):
            digest.update(repr((part.dtype.str, part.shape)).encode())
            digest.update(np.ascontiguousarray(part).reshape(-1).view(np.uint8).data)
        else:
            data = part if isinstance(part, bytes) else repr(part).encode()
            digest.update(b"%d:" % len(data) + data)
    return digest.hexdigest()[:16]


class InputStamp(NamedTuple):
    name: str
    """A refusal calls the input this: its path as the user typed it."""
    fingerprint: str
    """It digests what was read, so that a copy elsewhere, or a pipe, is the same input."""


def encode_record(content: Any) -> bytes:
    """Frame one record. Bytes and arrays follow the JSON, which says where each lies."""
    raw = bytearray()

    def leaf(value: Any) -> Any:
        if isinstance(value, np.generic):
            return value.item()
        start = len(raw)
        if isinstance(value, bytes):
            raw.extend(value)
            return {"$raw": [start, len(raw)]}
        if isinstance(value, np.ndarray) and value.dtype.kind in "biufS":
            raw.extend(value.tobytes())
            return {"$raw": [start, len(raw)], "dtype": value.dtype.str, "shape": value.shape}
        raise TypeError(f"a checkpoint cannot hold a {type(value).__name__}")

    text = json.dumps(content, default=leaf).encode()
    return FRAME.pack(len(text), len(raw), deflate.crc32(raw, deflate.crc32(text))) + text + raw


def _decode(text: bytes, raw: bytes) -> Any:
    def leaf(entry: dict[str, Any]) -> Any:
        if "$raw" not in entry:
            return entry
        data = raw[slice(*entry["$raw"])]
        if "dtype" not in entry:
            return data
        return np.frombuffer(data, entry["dtype"]).reshape(entry["shape"]).copy()

    return json.loads(text, object_hook=leaf)


def decode_records(data: bytes) -> Iterator[Any]:
    """Give back the contents of joined `encode_record`s."""
    end = 0
    while end < len(data):
        text_size, raw_size, _ = FRAME.unpack_from(data, end)
        text, raw, end = (
            end + FRAME.size,
            end + FRAME.size + text_size,
            end + FRAME.size + text_size + raw_size,
        )
        yield _decode(data[text:raw], data[raw:end])


def read_records(path: str) -> Iterator[Any]:
    """Give back the contents of a file of `encode_record`s, holding one at a time."""
    with open(path, "rb") as file:
        while frame := file.read(FRAME.size):
            text_size, raw_size, _ = FRAME.unpack(frame)
            yield _decode(file.read(text_size), file.read(raw_size))


class Checkpoint(Mapping[str, Any]):
    """It maps keys to records, in the order in which they were put. Only their places are held in memory.

    A record is what JSON holds (NaN too; tuples come back as lists), with bytes and numeric arrays
    anywhere inside. Only the process that opened the checkpoint may `put`. Forked workers may read.

    The file is deleted when the `with` block succeeds, so enter it before `Outputs`, and call `open` once
    the inputs are read. With no `path` the records go to a nameless file in `folder`, which lets a run
    without --resume take the same route.
    """

    def __init__(self, path: str | None, folder: str | None = None) -> None:
        self._path = path
        self._name = path or folder or os.environ.get("TMPDIR") or tempfile.gettempdir()
        self._fd = -1
        self._places: dict[str, int] = {}
        self._end = 0
        self._synced = time.monotonic()

    def open(self, settings: Mapping[str, Any], inputs: Mapping[str, InputStamp]) -> None:
        """Take up the records of the same run, and refuse another run's. `inputs` are keyed by role."""
        stamps = {role: stamp.fingerprint for role, stamp in inputs.items()}
        first = encode_record({"settings": {"version": __version__, **settings}, "inputs": stamps})
        with self._explained():
            self._fd = self._locked_file()
            try:
                self._take_up(first, inputs)
            except BaseException:
                os.close(self._fd)  # the file is another run's, so `__exit__` must leave it alone
                self._fd = -1
                raise

    def _locked_file(self) -> int:
        if self._path is None:
            with tempfile.TemporaryFile(dir=self._name) as file:
                return os.dup(file.fileno())
        return open_locked(self._path, self._path)

    def _take_up(self, first: bytes, inputs: Mapping[str, InputStamp]) -> None:
        if not MAGIC.startswith(os.pread(self._fd, len(MAGIC), 0)):
            raise MobsError(f"{self._name}: not a checkpoint of this mobs: move it away, or change -o")
        self._end, theirs = len(MAGIC), None
        while record := self._read(self._end):
            if theirs is None:
                theirs = record[0]
            else:
                self._places[record[0]["key"]] = self._end
            self._end = record[1]
        if theirs is None or not self._places:  # nothing was finished, so nothing can clash
            os.ftruncate(self._fd, 0)
            self._end = 0
            self._append(MAGIC + first)
            return
        (ours,) = decode_records(first)
        for key in theirs["settings"] | ours["settings"]:
            if (then := theirs["settings"].get(key)) != (now := ours["settings"].get(key)):
                raise self._refusal(f"{self._name}: its run had {key} {then}, and this one has {now}")
        for role in ours["inputs"] | theirs["inputs"]:
            if theirs["inputs"].get(role) != ours["inputs"].get(role):
                raise self.changed(f"{inputs[role].name} ({role})" if role in inputs else role)
        os.ftruncate(self._fd, self._end)  # a torn last record

    def _refusal(self, reason: str) -> MobsError:
        return MobsError(f"{reason}: repeat that run, or delete {self._name} to start again")

    def changed(self, name: str) -> MobsError:
        """Make the error for an input that is not what the finished work was made from."""
        return self._refusal(f"{name}: not what the interrupted run read")

    @contextlib.contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            cure = "check its folder, space and permissions" if self._path else "give --tmp-dir one with room"
            raise MobsError(f"{self._name}: cannot keep progress ({error.strerror}): {cure}") from error

    def _read(self, offset: int) -> tuple[Any, int] | None:
        """Read the record at `offset` and where it ends, if it is whole."""
        frame = os.pread(self._fd, FRAME.size, offset)
        if len(frame) < FRAME.size:
            return None
        text_size, raw_size, crc32 = FRAME.unpack(frame)
        end = offset + FRAME.size + text_size + raw_size
        if not text_size or end > os.fstat(self._fd).st_size:  # a power cut can leave zeros
            return None
        data = os.pread(self._fd, text_size + raw_size, offset + FRAME.size)
        return (_decode(data[:text_size], data[text_size:]), end) if deflate.crc32(data) == crc32 else None

    def _append(self, data: bytes) -> None:
        done = 0
        while done < len(data):
            done += os.pwrite(self._fd, data[done:], self._end + done)
        self._end += done

    def put(self, key: str, content: Any) -> None:
        """A later record with the same key replaces the earlier."""
        place = self._end
        with self._explained():
            self._append(encode_record({"key": key, "content": content}))
            if self._path and time.monotonic() - self._synced > SYNC_SECONDS:
                os.fsync(self._fd)
                self._synced = time.monotonic()
        self._places[key] = place

    def __getitem__(self, key: str) -> Any:
        with self._explained():
            record = self._read(self._places[key])
        if record is None:
            raise MobsError(f"{self._name}: the run's progress was damaged on disk: run the command again")
        return record[0]["content"]

    def __contains__(self, key: object) -> bool:
        return key in self._places

    def __iter__(self) -> Iterator[str]:
        return iter(self._places)

    def __len__(self) -> int:
        return len(self._places)

    def __enter__(self) -> "Checkpoint":
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        if self._fd < 0:
            return
        if self._path and (kind is None or not self._places):
            with contextlib.suppress(OSError):
                os.unlink(self._path)
        elif self._path:
            log.info(f"the finished work is in {self._path}: the same command goes on from there")
        os.close(self._fd)
        self._fd = -1
