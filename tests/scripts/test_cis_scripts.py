"""The validation and the benchmarks of `cis`, at a tiny size."""

import subprocess
import sys

import pandas as pd
import pytest
from running import ROOT
from small_study import needs


def script(name, out, *more):
    command = [sys.executable, ROOT / "scripts" / name, "--out", out, *more]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


def test_the_validation(tmp_path):
    script("validate_cis.py", tmp_path, "--tiny", "--threads", "1")
    assert (tmp_path / "calibration.png").stat().st_size
    assert pd.read_csv(tmp_path / "egenes.tsv", sep="\t").Q_VALUE.min() >= 2
    assert len(list(tmp_path.glob("*.tsv"))) == 7


@needs("QTLtools", "bgzip", "tabix")
def test_the_benchmark(tmp_path):
    script("benchmark_cis.py", tmp_path, "--tiny")
    table = pd.read_csv(tmp_path / "benchmark.tsv", sep="\t", index_col=0)
    assert table.eGenes["rank-normal"] == table.eGenes["--sumstats"] >= table.eGenes["QTLtools"] >= 1
    assert table.ratio["no transform"] == pytest.approx(
        table.wall_s["no transform"] / table.wall_s["rank-normal"], rel=0.01
    )


def test_the_whole_study_finds_what_it_plants(tmp_path):
    script(
        "benchmark_study.py", tmp_path, "--genes", "12", "--variants", "600", "--samples", "400", "--kinship"
    )
    found = pd.read_csv(tmp_path / "benchmark.tsv", sep="\t")
    assert len(found) == 2 and (found["eGenes"] - found["false eGenes"]).min() >= 3
