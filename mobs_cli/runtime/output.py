"""A run's files appear under their final names whole, together, or not at all."""

import contextlib
import errno
import fcntl
import json
import logging
import os
import signal
import stat
import sys
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, Self

import deflate

from mobs_cli.errors import MobsError

log = logging.getLogger(__name__)

STDOUT = "-"
LARGE_WRITE = 1 << 20
STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)
INDEXES = (".tbi", ".csi")
SET_ASIDE = ".old"
"""An older run's file gets this ending if it would otherwise pass as part of the new run."""


def is_stream(path: str) -> bool:
    """Say whether `path` is standard output, a pipe or a device, which are written in place."""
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


def _is_among(path: str, others: Iterable[str | None]) -> bool:
    """Say whether the file is one of `others`, under any link or spelling of its path."""
    return _identity(path) in {_identity(other) for other in others if other} - {None}


def refuse_overwriting(outputs: Iterable[str], inputs: Sequence[str | None]) -> None:
    for path in outputs:
        if not is_stream(path) and _is_among(path, inputs):
            raise MobsError(f"{path}: this output is also an input: choose another name with -o")


def open_locked(path: str, name: str) -> int:
    """Open or create a file that no other run has open. The refusal calls it `name`."""
    while True:
        fd = os.open(path, os.O_RDWR | os.O_CREAT | os.O_NOFOLLOW, 0o666)
        try:
            # Unlike flock, lockf is not inherited, so a killed run's workers don't hold it.
            fcntl.lockf(fd, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            if error.errno in (errno.EACCES, errno.EAGAIN):  # other errors: a file system without locks
                os.close(fd)
                raise MobsError(f"{name}: another run is writing it: wait, or change -o") from error
        status = os.fstat(fd)
        if _identity(path) == (status.st_dev, status.st_ino):  # or the other run has just renamed it
            return fd
        os.close(fd)


class OutputFile:
    """It writes one file of `Outputs` under a hidden name, and counts and checksums the bytes."""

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
                digest = deflate.crc32(os.fsencode(name))  # long names may begin alike
                self._partial = os.path.join(folder, f".{name[:100]}.{digest:08x}.partial")
                self._fd = open_locked(self._partial, path)
                os.ftruncate(self._fd, 0)  # a killed run may have left it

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

    def _release(self) -> None:
        with contextlib.suppress(OSError):
            if self._partial:
                os.unlink(self._partial)
        with contextlib.suppress(OSError):
            os.close(self._fd)


class Outputs:
    """It renames a run's files into place, in the order of their opening, if the `with` block succeeds."""

    def __init__(self, inputs: Sequence[str | None] = (), related: Sequence[str] = ()) -> None:
        """`related` are the files that other runs with this -o may have left. They are set aside."""
        self._inputs, self._related = inputs, related
        self._files: list[OutputFile] = []

    def open(self, path: str) -> OutputFile:
        refuse_overwriting([path], self._inputs)
        self._files.append(OutputFile(path))
        return self._files[-1]

    def _stale(self, written: list[str]) -> list[str]:
        """List the older files, and the indexes of older files, that this run does not replace."""
        paths = (path + end for path in dict.fromkeys([*self._related, *written]) for end in ("", *INDEXES))
        return [p for p in paths if os.path.isfile(p) and not _is_among(p, [*written, *self._inputs])]

    def _publish(self, files: dict[str, OutputFile]) -> None:
        """Rename the files from their hidden names. All older ones leave first, so no two runs' ever mix."""
        stale = self._stale([file.path for file in files.values()])
        replaced = [p for p, file in files.items() if len(files) > 1 and os.path.lexists(file._final)]
        moves = [(files[partial]._final, partial + SET_ASIDE) for partial in reversed(replaced)]
        moves += [(path, path + SET_ASIDE) for path in stale]
        moves += [(partial, file._final) for partial, file in files.items()]
        for done, (source, target) in enumerate(moves):
            try:
                os.replace(source, target)
            except OSError as error:
                for back, moved in reversed(moves[:done]):
                    os.replace(moved, back)
                raise MobsError(
                    f"{target if source in files else source}: cannot replace it ({error.strerror}): "
                    "check its permissions, or write elsewhere"
                ) from error
        for partial, file in files.items():
            file._partial = None
            with contextlib.suppress(OSError):
                os.unlink(partial + SET_ASIDE)
        if stale:
            log.warning(f"an older run left {', '.join(stale)}: each now ends in {SET_ASIDE}")

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        mask = signal.pthread_sigmask(signal.SIG_BLOCK, ())
        try:
            if kind is None:
                for file in self._files:
                    file._sync()
                signal.pthread_sigmask(signal.SIG_BLOCK, STOP_SIGNALS)
                self._publish({file._partial: file for file in self._files if file._partial})
        finally:
            for file in self._files:
                file._release()
            signal.pthread_sigmask(signal.SIG_SETMASK, mask)
