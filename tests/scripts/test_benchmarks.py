"""The benchmark and the check of the default mode, in their tiny forms."""

import subprocess
import sys

import pandas as pd
from running import ROOT
from small_study import needs


def tiny(script, folder, *parts):
    command = [sys.executable, ROOT / "scripts" / script, "--tiny", "--out", folder, *parts]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr


@needs("bcftools", "tabix", "plink2", "QTLtools")
def test_benchmark(tmp_path):
    tiny("benchmark.py", tmp_path, "kernel", "fit", "main", "inputs", "threads", "samples", "genome")
    table = pd.read_csv(tmp_path / "inputs.tsv", sep="\t")
    assert list(table.variants) == [100, *[200] * 6] and (table.over_plink2 > 0).all()
    assert list(pd.read_csv(tmp_path / "samples.tsv", sep="\t").samples) == [46, 462, 4620]


def test_validate_adaptive(tmp_path):
    tiny("validate_adaptive.py", tmp_path)
    assert set(pd.read_csv(tmp_path / "contract.tsv", sep="\t").kind) == {"strong", "skewed", "other"}
