"""`mobs_cli.cis` on DataFrames."""

import numpy as np
import pandas as pd
import pytest
from cis_study import PLACES, SAMPLES
from cis_study import study as study

import mobs_cli

QUICK = {"window": 1000, "permutations": 200, "chains": 8, "draws": 32, "burn_in": 60, "thin": 3}


@pytest.fixture
def frames(study):
    ids = [f"v{row}" for row in range(80)]
    genotypes = pd.DataFrame(study.calls, ids, SAMPLES)
    return {
        "expression": pd.DataFrame(study.y, SAMPLES).T,
        "genotypes": genotypes.where(genotypes >= 0).iloc[::-1, ::-1],
        "positions": pd.DataFrame.from_dict(PLACES, orient="index", columns=["chr", "pos"]),
        "variants": pd.DataFrame(study.sites, ids, ["chrom", "pos"]).assign(ref="A", alt="C"),
        "covariates": pd.DataFrame({"age": study.age}, SAMPLES)[::-1],
    }


def test_frames_give_the_shells_tables(study, frames):
    table = mobs_cli.cis(**frames, **QUICK, transform="rank-normal", significant=True, threads=2)
    pd.testing.assert_frame_equal(table.iloc[:, :], study.table("ranked"), check_names=False)
    pairs = study.variants("ranked", "significant").rename(columns={"#CHROM": "CHROM"})
    pd.testing.assert_frame_equal(table.significant, pairs.astype({"CHROM": str}))
    assert table.signals is None and table.summary["genes"] == study.summary("ranked")["genes"]


def test_groups_and_expression_pcs_are_the_shells_too(study, frames):
    (study.folder / "groups.txt").write_text("mean\tboth\nnull\tboth\n")
    shell = study.cis("pcs", "--groups", "groups.txt", "--expression-pcs", 1, "--gene", "both")
    groups = pd.Series({"mean": "both", "null": "both"})
    table = mobs_cli.cis(**frames, **QUICK, groups=groups, expression_pcs=1, genes=["both"])
    assert table.index.tolist() == ["both"]
    assert table[["P_GENE", "BETA"]].to_numpy() == pytest.approx(shell[["P_GENE", "BETA"]].to_numpy())


def test_soft_calls_regress_on_the_dosage(study, frames):
    rng = np.random.default_rng(0)
    dosages = (0.7 * frames["genotypes"].fillna(1) + 0.6 * rng.random(study.calls.shape)).round(2)
    row = mobs_cli.cis(**frames | {"genotypes": dosages}, **QUICK, soft_calls=True, genes="mean").iloc[0]
    g = dosages.loc[row.ID, SAMPLES]
    design = np.column_stack([g, study.age, np.ones(len(g))])
    assert row.POS == 1200 and row.P_GENE < 1e-4
    expected = [np.linalg.lstsq(design, study.y["mean"])[0][0], g.mean() / 2]
    assert pytest.approx(expected, rel=1e-3) == [row.BETA, row.AF]


@pytest.mark.parametrize(
    ("name", "change", "message"),
    [
        ("expression", lambda frame: frame.to_numpy(), "must be a pandas DataFrame"),
        ("expression", lambda frame: frame.assign(note="x"), "must be numbers"),
        ("expression", lambda frame: frame.iloc[[0, 0]], r"duplicate gene IDs \(null\)"),
        ("genotypes", lambda frame: frame.add_prefix("x"), "no samples shared"),
        ("genotypes", lambda frame: frame + 1, "count ALT alleles"),
        ("positions", lambda frame: frame.assign(strand="up"), "give \\+ or -"),
        ("variants", lambda frame: frame.iloc[1:], "no position for v0"),
        ("variants", lambda frame: frame.assign(pos="far"), "not a whole number"),
        ("variants", lambda frame: frame[["pos"]], "needs chrom and pos"),
        ("permutations", lambda _: 5, "from 100 to"),
        ("burnin", lambda _: 5, "did you mean burn_in="),
    ],
)
def test_bad_input_is_named(frames, name, change, message):
    with pytest.raises(mobs_cli.MobsError, match=message):
        mobs_cli.cis(**frames | QUICK | {name: change(frames.get(name))})
