"""Asks htslib for values. It runs in a process of its own, so that a crash there is only an error here."""

import atexit
import contextlib
import os
import pickle
import re
import signal
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from mobs_cli.io.vcf.fields import Fields, GtCalls


class HtslibError(Exception):
    """Reports what htslib said or did when it failed."""

    def __init__(self, message: str, record: int = 0) -> None:
        super().__init__(message)
        self.record = record
        """It is known to have read so many records before."""


class Htslib:
    """Runs `htslib_process.py`. It is started afresh, as a fork would inherit our threads' locks."""

    def __init__(self, folder: str | None = None, **variables: str) -> None:
        # htslib reports faults only on standard error. In append mode the file can be emptied as it runs.
        self._log = tempfile.TemporaryFile("a+b", buffering=0)  # noqa: SIM115
        self._process = subprocess.Popen(
            [sys.executable, "-P", Path(__file__).with_name("htslib_process.py")],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=self._log,
            cwd=folder,
            env=variables | dict(os.environ) | {"OPENBLAS_NUM_THREADS": "1"},
        )
        assert self._process.stdin and self._process.stdout
        self._input, self.output = self._process.stdin, self._process.stdout

    def send(self, request: Any) -> None:
        with contextlib.suppress(BrokenPipeError):  # whoever reads next will learn why
            pickle.dump(request, self._input, pickle.HIGHEST_PROTOCOL)
            self._input.flush()

    def ask(self, request: Any) -> Any:
        self._log.truncate(0)
        self.send(request)
        try:
            return pickle.load(self.output)
        except (EOFError, pickle.UnpicklingError):
            raise HtslibError(self.outcome() or "htslib stopped") from None

    def complaint(self, failed: bool) -> str | None:
        """Return its first error.

        After some, such as a cut between blocks, it goes on as if all were well.
        """
        self._log.seek(0)
        said = self._log.read(1 << 20).decode(errors="replace")
        if found := re.search(r"(?m)^\[E::\w+\] *(.+)|^\[W::\w+\] *(.*(?:EOF marker|truncated).*)", said):
            return f"htslib says: {found[1] or found[2]}".strip()
        return f"htslib says: {(said.strip().splitlines() or ['nothing'])[-1]}" if failed else None

    def outcome(self) -> str | None:
        """Wait for its end, and say what went wrong, if anything did."""
        if (status := self._process.wait()) < 0:
            return f"htslib crashed ({signal.strsignal(-status)})"
        return self.complaint(failed=status != 0)

    def close(self) -> None:
        self._process.kill()
        self._process.wait()
        for file in (self._input, self.output, self._log):
            with contextlib.suppress(OSError):
                file.close()


_running: dict[int, Htslib] = {}
"""These go by the process that started them, since a forked worker must not share its parent's."""


@atexit.register
def _stop() -> None:
    if htslib := _running.pop(os.getpid(), None):
        htslib.close()


def parse(data: bytes, key: str, records: int) -> list[tuple[np.ndarray, np.ndarray]]:
    """Read a FORMAT field of a small VCF or BCF, as groups of records with (records, samples, values).

    Alleles are -1 where missing and -2 past a call's last. Numbers are NaN in both cases.
    """
    if os.getpid() not in _running:
        _running[os.getpid()] = Htslib()
    htslib = _running[os.getpid()]
    try:
        count, groups = htslib.ask(("parse", data, key))
    except BaseException:  # it has died, or its answer would be taken for the next one
        _stop()
        raise
    if count != records:
        raise HtslibError(str(htslib.complaint(failed=True)), min(count, records - 1))
    return groups


def genotypes(fields: Fields, groups: Iterator[tuple[np.ndarray, np.ndarray]]) -> Iterator[GtCalls]:
    for records, alleles in groups:
        alleles[alleles < -2] = np.iinfo(alleles.dtype).max  # cyvcf2's 16 bits have overflowed
        yield fields.count(records, *alleles.transpose(2, 0, 1))
