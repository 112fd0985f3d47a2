"""The CPU quotas of Linux's control groups, through which containers and schedulers limit a job."""

import contextlib
import math
from collections.abc import Iterator
from pathlib import Path

MEMBERSHIP, CGROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")


def _cgroup_folders() -> Iterator[Path]:
    """Those of this process's groups and of all the groups above them, as a quota binds all below it.

    In a container the listed path is the host's, and only the top folder, which is the container's, exists.
    """
    lines = ["0::/", "1:cpu:/"]
    with contextlib.suppress(OSError):
        lines += MEMBERSHIP.read_text(errors="replace").splitlines()
    for line in lines:
        controllers, _, path = line.partition(":")[2].partition(":")
        if not controllers or "cpu" in controllers.split(","):  # version 2 has one tree, and names none
            group = Path(path.lstrip("/"))
            for tree in {controllers, "cpu" if controllers else "unified"}:
                yield from (CGROUPS / tree / part for part in (group, *group.parents))


def cpu_quotas() -> Iterator[int]:
    """In cores, rounded up."""
    for folder in _cgroup_folders():
        for names in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):  # versions 2 and 1
            with contextlib.suppress(OSError, ValueError):  # no such group, or "max"
                quota, period = map(int, " ".join((folder / name).read_text() for name in names).split())
                if quota > 0 and period > 0:  # version 1 writes -1 for no limit
                    yield math.ceil(quota / period)
