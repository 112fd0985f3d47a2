"""Measures the time and memory of whole processes."""

import os
import subprocess
import sys
import threading
import time
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

MOBS = (sys.executable, "-m", "mobs_cli")
POLL_SECONDS = 0.05


class Cost(NamedTuple):
    wall_s: float
    cpu_s: float
    peak_mb: float


def _resident_mb(pid: int) -> float:
    """Add up a process and its descendants. Shared pages count for each, which errs on the high side."""
    try:
        pages = int(Path(f"/proc/{pid}/statm").read_text().split()[1])
        children = Path(f"/proc/{pid}/task/{pid}/children").read_text().split()
    except OSError:
        return 0.0
    return pages * os.sysconf("SC_PAGE_SIZE") / 1e6 + sum(_resident_mb(int(child)) for child in children)


def measure(commands: Sequence[Sequence[object]], log: Path) -> Cost:
    """Run the commands at once."""
    start, before, peaks, finished = time.monotonic(), os.times(), [0.0], threading.Event()
    with log.open("w") as file:
        running = [subprocess.Popen(list(map(str, words)), stdout=file, stderr=file) for words in commands]

    def watch() -> None:
        while not finished.wait(POLL_SECONDS):
            peaks.append(sum(_resident_mb(process.pid) for process in running))

    threading.Thread(target=watch, daemon=True).start()
    statuses = [process.wait() for process in running]
    wall, after = time.monotonic() - start, os.times()
    finished.set()
    if any(statuses):
        sys.exit(f"error: {' '.join(map(str, commands[0]))} failed: see {log}")
    cpu = after.children_user + after.children_system - before.children_user - before.children_system
    return Cost(wall, cpu, max(peaks))


def alternately(commands: Sequence[Sequence[object]], log: Path, repeats: int) -> list[Cost]:
    """Give each command's median run. They take turns, so that a busy spell falls on all of them."""
    rounds = [[measure([command], log) for command in commands] for _ in range(repeats)]
    return [sorted(costs)[len(costs) // 2] for costs in zip(*rounds, strict=True)]
