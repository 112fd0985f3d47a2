"""Forked workers share a nameless scratch file. The system reclaims it however the run ends."""

import os
import pickle
import struct
import tempfile
from typing import Any, NamedTuple

import numpy as np

from mobs_cli.errors import MobsError

LARGE_BYTES = 1 << 18
_SIZE = struct.Struct("Q")


class Extent(NamedTuple):
    offset: int
    size: int


class Scratch:
    """It holds this run's own objects between two passes. No other process can open it."""

    def __init__(self, folder: str | None = None) -> None:
        self._folder = folder or os.environ.get("TMPDIR") or tempfile.gettempdir()
        try:
            self._file = tempfile.TemporaryFile(dir=self._folder, buffering=0)  # noqa: SIM115
        except OSError as error:
            raise self._failure(error) from error
        # The end of the file is a token in a pipe: file locks fail on some cluster file systems.
        self._take, self._give = os.pipe()
        os.write(self._give, _SIZE.pack(0))

    def _failure(self, error: OSError) -> MobsError:
        return MobsError(
            f"{self._folder}: cannot write scratch ({error.strerror}): give --tmp-dir a folder with room"
        )

    def put(self, content: Any) -> Extent:
        """Large arrays are written from where they lie, after the pickle. Each part follows its size."""
        arrays: list[memoryview] = []

        def in_pickle(buffer: pickle.PickleBuffer) -> bool:
            if not (small := buffer.raw().nbytes < LARGE_BYTES):
                arrays.append(buffer.raw())
            return small

        parts = [memoryview(pickle.dumps(content, 5, buffer_callback=in_pickle)), *arrays]
        size = sum(_SIZE.size + len(part) for part in parts)
        (offset,) = _SIZE.unpack(os.read(self._take, _SIZE.size))
        os.write(self._give, _SIZE.pack(offset + size))
        place = offset
        try:
            for part in parts:
                for data in (memoryview(_SIZE.pack(len(part))), part):
                    while data:
                        done = os.pwrite(self._file.fileno(), data, place)
                        data, place = data[done:], place + done
        except OSError as error:
            raise self._failure(error) from error
        return Extent(offset, size)

    def _read(self, place: int, size: int) -> memoryview:
        rest = whole = np.empty(size, np.uint8).data  # unlike bytes, a large array gets huge pages
        while rest:
            if not (done := os.preadv(self._file.fileno(), [rest], place)):
                raise MobsError(f"{self._folder}: scratch was cut short: give --tmp-dir another folder")
            rest, place = rest[done:], place + done
        return whole

    def get(self, extent: Extent) -> Any:
        parts, place = [], extent.offset
        while place < extent.offset + extent.size:
            (size,) = _SIZE.unpack(self._read(place, _SIZE.size))
            parts.append(self._read(place + _SIZE.size, size))
            place += _SIZE.size + size
        return pickle.loads(parts[0], buffers=parts[1:])

    def close(self) -> None:
        self._file.close()
        os.close(self._take)
        os.close(self._give)
