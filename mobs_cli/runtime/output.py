"""Files that appear under their final names whole, together, or not at all."""

import contextlib
import fcntl
import json
import os
import secrets
import stat
import sys
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import deflate

from mobs_cli.errors import MobsError

STDOUT = "-"
LARGE_WRITE = 1 << 20


def is_stream(path: str) -> bool:
    """Whether `path` is standard output, a pipe or a device, which are written in place."""
    if path == STDOUT or path.startswith(("/dev/fd/", "/dev/stdout", "/dev/stderr", "/proc/self/fd/")):
        return True
    try:
        mode = os.stat(path).st_mode
    except OSError:
        return False
    return not (stat.S_ISREG(mode) or stat.S_ISDIR(mode))


def input_name(path: str) -> str:
    return "standard input" if path == "-" else path


def is_compressed(path: str) -> bool:
    return path.lower().endswith((".gz", ".bgz"))


def _identity(path: str) -> tuple[int, int] | None:
    try:
        status = os.fstat(0) if path == "-" else os.stat(path)
    except OSError:
        return None
    return status.st_dev, status.st_ino


def refuse_overwriting(outputs: Iterable[str], inputs: Iterable[str | None]) -> None:
    """Links and other spellings of an input's path count as the input."""
    taken = {_identity(path) for path in inputs if path} - {None}
    for path in outputs:
        if not is_stream(path) and _identity(path) in taken:
            raise MobsError(f"{path}: this output is also an input: choose another name with -o")


class OutputFile:
    """One file of `Outputs`. It counts and checksums what is written to it."""

    def __init__(self, path: str) -> None:
        self.path = path
        self.size = self.crc32 = 0
        self._final = os.path.realpath(path)
        self._partial: str | None = None
        if os.path.isdir(path) or path.endswith(os.sep) or not path:
            raise MobsError(f"{path}: this is a folder: give -o a file name")
        with self._explained():
            if path == STDOUT:
                sys.stdout.flush()
                if fcntl.fcntl(1, fcntl.F_GETFL) & os.O_ACCMODE == os.O_RDONLY:
                    raise MobsError("standard output: it is closed: name a file with -o")
                self._fd = os.dup(1)
            elif is_stream(path):
                self._fd = os.open(path, os.O_WRONLY | os.O_APPEND)
            else:
                folder, name = os.path.split(self._final)
                self._partial = os.path.join(folder, f".{name[:100]}.{secrets.token_hex(4)}.partial")
                self._fd = os.open(self._partial, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o666)

    @contextlib.contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except BrokenPipeError:
            raise
        except OSError as error:
            name = "standard output" if self.path == STDOUT else self.path
            cure = (
                "create its folder" if isinstance(error, FileNotFoundError) else "check space and permissions"
            )
            raise MobsError(f"{name}: cannot write ({error.strerror}): {cure}, or write elsewhere") from error

    def write(self, data: bytes) -> None:
        self.size += len(data)
        if self._partial:
            self.crc32 = deflate.crc32(data, self.crc32)
        view = memoryview(data)
        with self._explained():
            while view:
                view = view[os.write(self._fd, view) :]
        if self._partial and len(data) >= LARGE_WRITE and hasattr(os, "posix_fadvise"):
            # This starts the write to disk, so that the closing fsync has little left to wait for.
            with contextlib.suppress(OSError):
                os.posix_fadvise(self._fd, self.size - len(data), len(data), os.POSIX_FADV_DONTNEED)

    def write_json(self, content: dict[str, Any]) -> None:
        self.write(json.dumps(content, indent=2, allow_nan=False).encode() + b"\n")

    def _sync(self) -> None:
        if self._partial:
            with self._explained():
                os.fsync(self._fd)  # a full quota on a network disk may show only here

    def _publish(self) -> None:
        if self._partial:
            with self._explained():
                os.replace(self._partial, self._final)
            self._partial = None

    def _release(self) -> None:
        with contextlib.suppress(OSError):
            os.close(self._fd)
        if self._partial:
            with contextlib.suppress(OSError):
                os.unlink(self._partial)


class Outputs:
    """The outputs of one run. They are renamed into place, in order of opening, if the block succeeds."""

    def __init__(self, inputs: Sequence[str | None] = ()) -> None:
        self._inputs = inputs
        self._files: list[OutputFile] = []

    def open(self, path: str) -> OutputFile:
        refuse_overwriting([path], self._inputs)
        self._files.append(OutputFile(path))
        return self._files[-1]

    def __enter__(self) -> "Outputs":
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        try:
            if kind is None:
                for file in self._files:
                    file._sync()
                for file in self._files:
                    file._publish()
        finally:
            for file in self._files:
                file._release()
