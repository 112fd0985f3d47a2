"""Files that each format version wrote still open whole. A new version adds a folder to tests/stored/."""

import numpy as np
import pandas as pd
import pytest
from running import ROOT, mobs
from small_study import summary, table

import mobs_cli

BASELINES = ("gaussian.npz", "joint.npz", "poisson.npz")
each_version = pytest.mark.parametrize(
    "folder",
    sorted(path.parent for path in ROOT.glob("tests/stored/*/gaussian.npz")),
    ids=lambda path: path.name,
)


def stored_rows(folder, pattern):
    return pd.concat([table(path.read_text()) for path in sorted(folder.glob(pattern))], ignore_index=True)


@each_version
@pytest.mark.parametrize("name", BASELINES)
def test_a_baseline_loses_nothing(folder, name, tmp_path):
    mobs_cli.load_baseline(folder / name).save(tmp_path / name)
    before, after = np.load(folder / name), np.load(tmp_path / name)
    for key in set(before) - {"mobs_version", "format_version", "members"}:
        assert np.array_equal(before[key], after[key]), key


@each_version
def test_baselines_and_priors_give_their_stored_rows(folder):
    done = mobs("screen", *BASELINES, "genotypes.vcf.gz", "--prior", "prior1.npz", "prior2.npz", cwd=folder)
    found, expected = table(done.stdout), stored_rows(folder, "part?.tsv")
    same_draws = (found.DRAWS == 32) & (expected.DRAWS == 32)  # which draws a few are may differ by processor
    assert same_draws.sum() > 20 and "warning" not in done.stderr
    pd.testing.assert_frame_equal(
        found.loc[same_draws, expected.columns], expected[same_draws], rtol=1e-3, atol=1e-4
    )


@each_version
def test_results_merge_and_plot(folder, tmp_path):
    mobs("merge", "part1.tsv", "part2.tsv", "-o", tmp_path / "r.tsv", cwd=folder)
    mobs("merge", "cis1", "cis2", "-o", tmp_path / "study", cwd=folder)
    rows, genes = stored_rows(folder, "part?.tsv"), stored_rows(folder, "cis?.genes.tsv")
    assert table((tmp_path / "r.tsv").read_text()).equals(rows)
    assert sum(gene["variants"]["used"] for gene in summary(tmp_path / "r.tsv")["genes"]) == len(rows)
    assert table((tmp_path / "study.genes.tsv").read_text()).P_GENE.equals(genes.P_GENE)
    mobs("plot", "scan", folder / "part1.tsv", "-o", tmp_path / "scan.png")
    assert (tmp_path / "scan.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    "folder", sorted(ROOT.glob("tests/stored/*/trans")), ids=lambda path: path.parent.name
)
def test_shards_of_trans_merge_to_the_whole_run(folder, tmp_path):
    mobs("merge", "trans1", "trans2", "-o", tmp_path / "study", cwd=folder)
    for name in ("study.genes.tsv", "study.pairs.tsv.gz"):
        found, expected = pd.read_table(tmp_path / name), pd.read_table(folder / name)
        assert len(expected) > 1
        pd.testing.assert_frame_equal(found[expected.columns], expected)


@pytest.mark.parametrize("name", ["screen.tsv", "cis", "trans"])
def test_shards_of_format_3_merge_to_the_whole_run(name, tmp_path):
    """A merge of `trans` searches for the signals, so their last digits may differ by processor."""
    folder = ROOT / "tests/stored/v3/shards"
    mobs("merge", f"1.{name}", f"2.{name}", "-o", tmp_path / name, cwd=folder)
    tables = [*folder.glob(f"{name}*.tsv"), *folder.glob(f"{name}*.tsv.gz"), *folder.glob(name)]
    assert len(tables) == {"screen.tsv": 1, "cis": 7, "trans": 4}[name]
    for path in tables:
        found, expected = pd.read_table(tmp_path / path.name), pd.read_table(path)
        assert len(expected) > 1
        pd.testing.assert_frame_equal(found[expected.columns], expected, rtol=1e-2 if name == "trans" else 0)
