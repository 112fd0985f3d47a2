"""Progress shows as a bar on a terminal, and as sparse log lines in a batch job."""

import logging
import sys
import time
from typing import Any

log = logging.getLogger(__name__)

FIRST_LINE_SECONDS = 10
LONGEST_GAP_SECONDS = 300


class Progress:
    """It is shown only where the log shows INFO lines."""

    def __init__(self, label: str, unit: str = "variants") -> None:
        self._label, self._unit = label, unit
        self._count = 0
        self._start = time.monotonic()
        self._next_line = FIRST_LINE_SECONDS
        self._bar: Any = None
        if log.isEnabledFor(logging.INFO) and sys.stderr.isatty():
            from tqdm import tqdm

            tqdm.monitor_interval = 0  # no helper thread, as workers are forked later
            self._bar = tqdm(desc=label, unit=f" {unit}", unit_scale=True, leave=False, dynamic_ncols=True)

    def advance(self, count: int, done: float | None = None) -> None:
        """`count` more units are finished, which brings the share finished to `done`, if that is known."""
        self._count += count
        elapsed = time.monotonic() - self._start
        if self._bar is not None:
            self._bar.total = max(self._count, round(self._count / done)) if done else None
            self._bar.update(count)
        elif elapsed >= self._next_line:
            self._next_line = int(elapsed + min(elapsed, LONGEST_GAP_SECONDS))
            share = f" ({done:.0%})" if done else ""
            log.info(f"{self._label}: {self._count:,} {self._unit}{share} in {elapsed:.0f} s")

    def __enter__(self) -> "Progress":
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar is not None:
            self._bar.close()
