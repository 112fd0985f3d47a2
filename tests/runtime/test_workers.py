import os

import pytest

from mobs_cli.runtime import workers
from mobs_cli.runtime.workers import SCHEDULER_VARIABLES, granted_threads

V1 = {"cpu.cfs_quota_us": "250000\n", "cpu.cfs_period_us": "100000\n"}
NO_LIMIT = {"cpu.cfs_quota_us": "-1\n", "cpu.cfs_period_us": "100000\n"}
CASES = {
    "none": ("0::/job", {"job": {"cpu.max": "max 100000"}}, 64),
    "container": ("0::/", {".": {"cpu.max": "400000 100000"}}, 4),
    "nested": ("0::/a/b/c", {"a": {"cpu.max": "500000 100000"}, "a/b/c": {"cpu.max": "900000 100000"}}, 5),
    "sibling": ("0::/a", {"b": {"cpu.max": "100000 100000"}}, 64),
    "version 1": ("5:cpuset:/x\n4:cpu,cpuacct:/job/1", {"cpu,cpuacct/job": V1, "cpu,cpuacct": NO_LIMIT}, 3),
    "version 1 in a container": ("4:cpu,cpuacct:/docker/3f2a", {"cpu": V1}, 3),
}


@pytest.fixture(autouse=True)
def large_node(tmp_path, monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: set(range(64)), raising=False)
    monkeypatch.setattr(workers, "CGROUPS", tmp_path)
    monkeypatch.setattr(workers, "MEMBERSHIP", tmp_path / "membership")
    for name in SCHEDULER_VARIABLES:
        monkeypatch.delenv(name, raising=False)


@pytest.mark.parametrize("case", CASES)
def test_quotas(tmp_path, case):
    membership, folders, cores = CASES[case]
    (tmp_path / "membership").write_text(membership)
    for folder, files in folders.items():
        (tmp_path / folder).mkdir(parents=True, exist_ok=True)
        for name, text in files.items():
            (tmp_path / folder / name).write_text(text)
    assert granted_threads() == cores


def test_slurm(monkeypatch):
    monkeypatch.setenv("SLURM_CPUS_ON_NODE", "6")
    assert granted_threads() == 6
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", "2")
    assert granted_threads() == 2
