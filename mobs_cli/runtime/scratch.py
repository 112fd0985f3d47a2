"""A nameless scratch file that forked workers share. The system reclaims it however the run ends."""

import os
import pickle
import struct
import tempfile
from typing import Any, NamedTuple

from mobs_cli.errors import MobsError


class Extent(NamedTuple):
    offset: int
    size: int


class Scratch:
    """Holds this run's own objects between two passes. No other process can open it."""

    def __init__(self, folder: str | None = None) -> None:
        self._folder = folder or os.environ.get("TMPDIR") or tempfile.gettempdir()
        try:
            self._file = tempfile.TemporaryFile(dir=self._folder, buffering=0)  # noqa: SIM115
        except OSError as error:
            raise self._failure(error) from error
        # The end of the file is a token in a pipe: file locks fail on some cluster file systems.
        self._take, self._give = os.pipe()
        os.write(self._give, struct.pack("Q", 0))

    def _failure(self, error: OSError) -> MobsError:
        return MobsError(
            f"{self._folder}: cannot write scratch ({error.strerror}): give --tmp-dir a folder with room"
        )

    def put(self, content: Any) -> Extent:
        data = memoryview(pickle.dumps(content, pickle.HIGHEST_PROTOCOL))
        (offset,) = struct.unpack("Q", os.read(self._take, 8))
        os.write(self._give, struct.pack("Q", offset + len(data)))
        done = 0
        try:
            while done < len(data):
                done += os.pwrite(self._file.fileno(), data[done:], offset + done)
        except OSError as error:
            raise self._failure(error) from error
        return Extent(offset, len(data))

    def get(self, extent: Extent) -> Any:
        data = b""
        while len(data) < extent.size:
            more = os.pread(self._file.fileno(), extent.size - len(data), extent.offset + len(data))
            if not more:
                raise MobsError(f"{self._folder}: scratch was cut short: give --tmp-dir another folder")
            data += more
        return pickle.loads(data)

    def close(self) -> None:
        self._file.close()
        os.close(self._take)
        os.close(self._give)
