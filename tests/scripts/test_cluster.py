"""The Snakemake workflow for real, and the Slurm script against an sbatch that runs jobs at once."""

import gzip
import os
import subprocess

import pytest
from running import ROOT, path_with_sbatch

CLUSTER = ROOT / "scripts" / "cluster"


@pytest.fixture
def run(tmp_path):
    environment = os.environ | {"PATH": path_with_sbatch(tmp_path), "XDG_CACHE_HOME": str(tmp_path / "cache")}
    return lambda *command: subprocess.run(
        command, cwd=tmp_path, env=environment, capture_output=True, text=True
    )


def test_snakemake_equals_the_single_run_and_reruns_only_what_is_missing(small_study, tmp_path, run):
    pytest.importorskip("snakemake")
    (tmp_path / "quick.toml").write_text("chains = 8\ndraws = 128\nburn-in = 200\nthin = 10\n")
    config = [
        f"expression={small_study.expression}",
        f"genotypes={small_study.vcf}",
        "genes=mean",
        "shards=2",
    ]
    command = [
        "snakemake",
        "-s",
        CLUSTER / "Snakefile",
        "--cores",
        "1",
        "--config",
        *config,
        "settings=quick.toml",
    ]
    result, work = tmp_path / "results" / "mean.tsv.gz", tmp_path / "results" / "mean" / "2-shards"
    done = run(*command)
    assert done.returncode == 0, done.stderr
    before = {path.name: path.stat().st_mtime_ns for path in work.iterdir()}
    result.unlink()
    (work / "part.2.tsv.gz").unlink()
    assert run(*command).returncode == 0
    changed = {path.name for path in work.iterdir() if path.stat().st_mtime_ns != before[path.name]}
    assert changed == {"part.2.tsv.gz", "part.2.tsv.gz.json"}
    assert gzip.decompress(result.read_bytes()) == small_study.result.read_bytes()


def test_the_slurm_script_submits_only_what_is_missing(small_study, tmp_path, run):
    command = ["bash", CLUSTER / "slurm.sh", small_study.baseline, small_study.vcf, "my run"]
    assert run(*command, "2").stdout == "7\n"
    (tmp_path / "my run" / "part.2.tsv.gz").unlink()
    assert run(*command, "2").returncode == 0
    submitted = (tmp_path / "submitted").read_text().splitlines()
    assert submitted == ["prior 1,2", "screen 1,2", "merge 0", "screen 2", "merge 0"]
    assert (
        gzip.decompress((tmp_path / "my run" / "result.tsv.gz").read_bytes())
        == small_study.result.read_bytes()
    )
    assert "other inputs" in run(*command, "3").stderr
