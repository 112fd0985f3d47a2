"""scripts/demo_report.py and scripts/reproduce.py, run as `make` runs them."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from running import ROOT

SCRIPTS = ROOT / "scripts"
HEADER = "#CHROM\tID\tP_NULL\tLOG10_BF\tP_LINEAR\n"
FOUND = "1\tother\t0.01\t4\t0.5\n1\tsnp7\t1e-09\t12.34\t0.2\n"
NO_HIT = "1\tother\t0.9\t-1\t0.5\n1\tsnp7\t0.7\t-0.5\t0.2\n"


def script(name, *args, cwd=None):
    return subprocess.run([sys.executable, SCRIPTS / name, *args], capture_output=True, text=True, cwd=cwd)


def report(folder, shape, none):
    (folder / "truth.tsv").write_text("GENE\tID\nshape\tsnp7\nnone\t.\n")
    for gene, rows in {"shape": shape, "none": none}.items():
        if rows is not None:
            (folder / f"{gene}.tsv").write_text(HEADER + rows)
    return script("demo_report.py", folder)


def test_report_shows_the_planted_variant(tmp_path):
    done = report(tmp_path, FOUND, NO_HIT)
    assert done.returncode == 0
    assert done.stdout.splitlines()[1].split() == [
        "shape",
        "snp7",
        "1",
        "1e-09",
        "12.3",
        "0.2",
        "found",
        "missed",
    ]


@pytest.mark.parametrize(
    ("shape", "none", "blamed"),
    [
        (NO_HIT, NO_HIT, "for: shape"),
        (FOUND + "1\tbetter\t1e-12\t15\t0.1\n", NO_HIT, "for: shape"),
        (FOUND.replace("snp7", "snp8"), NO_HIT, "for: shape"),
        (FOUND, FOUND, "for: none"),
        (FOUND, None, "none.tsv"),
        (FOUND[:-12], NO_HIT, "shape.tsv"),
    ],
)
def test_report_fails_unless_the_truth_is_recovered(tmp_path, shape, none, blamed):
    done = report(tmp_path, shape, none)
    assert done.returncode == 1
    assert blamed in done.stderr and len(done.stderr.splitlines()) == 1


def test_tiny_reproduction_makes_every_table_and_figure(tmp_path):
    done = script("reproduce.py", "--tiny", "--out", "here", cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    tables = {path.stem: pd.read_csv(path, sep="\t") for path in (tmp_path / "here").glob("*.tsv")}
    assert tables.keys() >= {"roc-areas", "roc-curves", "timing", "rates", "table1", "table2", "genes"}
    assert all(np.isfinite(table.select_dtypes("number")).all(axis=None) for table in tables.values())
    for name in ("roc", "timing", "rates"):
        assert (tmp_path / "here" / f"paper-{name}.png").read_bytes().startswith(b"\x89PNG")
    areas = tables["roc-areas"].set_index(["MODEL", "METHOD"]).MEAN
    assert areas[1].min() > 0.8
    assert areas[5, "MOBS"] > areas[5, "SIS"]


def test_reproduction_says_how_to_get_the_real_data(tmp_path):
    done = script("reproduce.py", cwd=tmp_path)
    assert done.returncode == 1
    assert "make geuvadis" in done.stderr and len(done.stderr.splitlines()) == 1
