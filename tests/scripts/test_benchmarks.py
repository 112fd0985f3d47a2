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


@needs("plink2")
def test_benchmark(tmp_path):
    tiny("benchmark.py", tmp_path, "targets", "kernel")
    table = pd.read_csv(tmp_path / "targets.tsv", sep="\t")
    assert list(table.input) == ["VCF.gz", ".pgen", "BGEN, 8 bits", ".pgen, dosages"]
    assert list(table.variants) == [200] * 4  # the script stops if plink2 read another number
    assert list(pd.read_csv(tmp_path / "kernel.tsv", sep="\t").draws)[-4:] == [8, 32, 128, 512]


def test_validate_adaptive(tmp_path):
    tiny("validate_adaptive.py", tmp_path)
    assert set(pd.read_csv(tmp_path / "contract.tsv", sep="\t").kind) == {"strong", "skewed", "other"}
