"""What a whole study shares or leaves: one null for ranked genes, thresholds, groups and progress."""

import numpy as np
import pandas as pd
import pytest
from cis_study import RANKED, SAMPLES, N, write_rows
from cis_study import study as study
from running import ROOT

import mobs_cli
from mobs_cli.analyses.cis import permutations, scan, window_scan, windows
from mobs_cli.errors import MobsError

OUTPUTS = ("genes.tsv", "variants.tsv.gz", "significant.tsv.gz")
SHORT = {"chains": 4, "draws": 32, "burn_in": 40, "thin": 2}


def assert_same_files(study, one, other="ranked"):
    for end in OUTPUTS:
        assert study.read(f"{one}.{end}") == study.read(f"{other}.{end}")
    assert study.summary(one) | {"flags": None} == study.summary(other) | {
        "flags": None
    }  # they name the files


def one_window(y, calls, **options):
    """The gene table of (genes, samples) `y`, which all have the window `calls`."""
    places = pd.DataFrame({"chrom": "1", "pos": np.arange(1, 1 + max(len(y), len(calls)))})
    frames = (pd.DataFrame(y), pd.DataFrame(calls), places, places[: len(calls)])
    return mobs_cli.cis(*frames, **SHORT | options)


def test_rounds_slabs_threads_and_shards_change_no_byte(study, monkeypatch):
    monkeypatch.setattr(windows, "BYTES_PER_THREAD", 2000)
    monkeypatch.setattr(permutations, "SLAB", 7)
    study.cis("cut", *RANKED, "--chunk-size", 3, "--threads", 2)
    assert_same_files(study, "cut")
    for index in (1, 2, 3):
        study.cis(f"s{index}", *RANKED, "--shard", f"{index}/3")
    assert not (study.folder / "s1.significant.tsv.gz").exists()
    study.run("merge", *study.folder.glob("s[123].*"), "-o", "joined")
    assert_same_files(study, "joined")


def test_significant_pairs_are_the_variant_rows_under_the_threshold(study):
    table, rows = study.table("ranked"), study.variants("ranked")
    assert table.P_THRESHOLD.notna().tolist() == (table.Q_VALUE <= 0.05).tolist()
    wanted = rows[rows.GENE.map(table.P_THRESHOLD) >= rows.P_LINEAR].reset_index(drop=True)
    pd.testing.assert_frame_equal(study.variants("ranked", "significant"), wanted)
    assert {"mean", "gaps"} <= set(wanted.GENE)
    # About twenty independent variants share Benjamini and Hochberg's level.
    level = study.summary("ranked")["genes"]["p_gene_threshold"]
    assert 0.4 < table.P_THRESHOLD["mean"] / (level / 19) < 2.5


def test_the_lead_has_its_own_row_frequency_and_distance(study):
    row, g = study.table("ranked").loc["mean"], study.dose("2", 1200)
    own = study.variants("ranked").query("GENE == 'mean'").sort_values("P_LINEAR").iloc[0]
    names = ["ID", "N1", "P_NULL", "LOG10_BF", "BETA", "P_LINEAR"]
    assert row[names].tolist() == own[names].tolist()
    assert row.DISTANCE == 200 and pytest.approx(g[g >= 0].mean() / 2, rel=1e-5) == row.AF
    bed = [("#chr", "start", "end", "gene", "gid", "strand", *SAMPLES)]
    write_rows(study.folder / "minus.bed", [*bed, ("2", 500, 1000, "mean", ".", "-", *study.y["mean"])])
    assert study.cis("minus", inputs=("minus.bed", "all.vcf")).DISTANCE["mean"] == -200


def test_rank_normal_sees_modes_and_variance():
    rng = np.random.default_rng(3)
    calls, e = rng.binomial(2, 0.4, (30, 400)), rng.standard_normal((2, 400))
    d = np.array([0, 0.95, 0.99])[calls[4]]
    y = [d * rng.choice([-1, 1], 400) + e[0] * np.sqrt(1 - d * d), e[1] * 1.6 ** calls[9]]
    table = one_window(y, calls, transform="rank-normal")
    assert table.ID.tolist() == ["4", "9"] and (table.P_GENE < 1e-3).all()
    assert [kind.split("+")[0] for kind in table.KIND] == ["shape", "variance"]


def test_a_group_is_tested_once_and_names_its_member(study):
    write_rows(study.folder / "pair.txt", [("null", "both"), ("mean", "both"), ("constant", "both")])
    row = study.cis("group", "--groups", "pair.txt", "--significant").loc["both"]
    assert (row.PHENOTYPE, row.POS, row.GROUP_SIZE, row.VARIANTS) == ("mean", 1200, 2, 34)
    assert "mean" in set(study.variants("group", "significant").GENE)
    write_rows(study.folder / "apart.txt", [("null", "both"), ("gaps", "both")])
    with pytest.raises(MobsError, match="group both has null on chr2 and gaps on chr10"):
        study.cis("apart", "--groups", "apart.txt")


def test_groups_of_correlated_null_phenotypes_are_calibrated():
    rng = np.random.default_rng(4)
    y = rng.standard_normal((80, 50)).repeat(3, axis=0) + 0.7 * rng.standard_normal((240, 50))
    groups = {row: f"g{row // 3}" for row in range(240)}
    calls = rng.binomial(2, 0.3, (12, 50))
    p = one_window(y, calls, groups=groups, transform="rank-normal", permutations=100).P_GENE
    assert len(p) == 80 and 0.4 < p.mean() < 0.6 and (p <= 0.05).sum() <= 9


def test_an_outlier_with_singletons_gets_no_tiny_p_value():
    """One shuffle in 400 puts the outlier back on the sample that carries the most singletons."""
    rng = np.random.default_rng(1)
    y, calls = rng.standard_normal((1, 400)), np.zeros((1000, 400), int)
    y[0, 0] = 6
    calls[np.arange(1000), np.where(np.arange(1000) < 5, 0, 1 + np.arange(1000) % 399)] = 1
    assert one_window(y, calls).P_GENE.item() > 2e-4


def test_kappa_from_a_sample_is_near_the_whole_windows():
    evidence, repeats = np.random.default_rng(5).random(3000), np.arange(3000) % 3 + 1
    chosen, weights = window_scan.stratified_sample(evidence, repeats)
    assert weights.sum() == repeats.sum() and set(np.argsort(-evidence)[:5]) <= set(chosen)
    rng = np.random.default_rng(6)
    calls = rng.binomial(2, 0.3, (700, 150))
    calls[:100] = np.where(rng.random((100, 150)) < 0.1, calls[:100], calls[0])
    y = rng.standard_normal((1, 150)) + calls[0]
    sampled, exact = (one_window(y, calls, exact=exact).KAPPA0.item() for exact in (False, True))
    assert exact < 0.9 and sampled == pytest.approx(exact, abs=0.05)


def test_a_run_goes_on_after_a_bad_record_to_the_same_bytes(study, monkeypatch):
    whole = study.read("all.vcf")
    (study.folder / "late.vcf").write_bytes(whole.replace(b"2\t3900\tv78", b"2\tx\tv78"))
    words = study.words("late", *RANKED, "--resume", "--chunk-size", 4, inputs=("genes.bed", "late.vcf"))
    with pytest.raises(MobsError, match=r"late\.vcf"):
        study.run(*words)
    assert [path.name for path in study.folder.glob("*late*") if path.suffix != ".vcf"] == ["late.checkpoint"]
    with pytest.raises(MobsError, match="had window 1000, and this one has 900"):
        study.run(*words, "--window", 900)
    write_rows(study.folder / "older.txt", [("id", "age"), *zip(SAMPLES, np.arange(N), strict=True)])
    with pytest.raises(MobsError, match=r"older\.txt \(covariates\)"):
        study.run(*words, "--covariates", "older.txt")
    (study.folder / "late.vcf").write_bytes(whole.replace(b"0/1", b"1/1", 1))
    with pytest.raises(MobsError, match=r"late\.vcf \(genotypes, near gaps\)"):
        study.run(*words)

    (study.folder / "late.vcf").write_bytes(whole)
    analysed, analyse = [], scan.analyse_target
    monkeypatch.setattr(
        scan, "analyse_target", lambda *given: analysed.append(given[0].id) or analyse(*given)
    )
    study.run(*words)
    assert analysed == ["null", "far", "elsewhere"] and not (study.folder / "late.checkpoint").exists()
    assert_same_files(study, "late")


def test_duplicated_samples_and_inflation_are_reported(caplog):
    rng = np.random.default_rng(7)
    calls = rng.binomial(2, 0.4, (2000, 40)).repeat(2, axis=1)
    y = rng.standard_normal((8, 40)).repeat(2, axis=1) + 0.01 * rng.standard_normal((8, 80))
    table = one_window(y, calls, transform="rank-normal", permutations=100)
    assert 1.7 < table.summary["inflation"] < 2.4
    assert "duplicates or identical twins" in caplog.text and "--kinship" in caplog.text


def test_released_shards_merge_into_todays_columns(study):
    stored = ROOT / "tests/stored/v1"
    study.run("merge", stored / "cis1", stored / "cis2", "-o", "old")
    table = study.table("old")
    assert table.Q_STOREY.notna().tolist() == table.P_GENE.notna().tolist() and table.AF.isna().all()


def test_stored_shards_with_candidate_pairs_still_merge(study):
    study.run("merge", *(ROOT / "tests/stored/v2").glob("pairs?.*"), "-o", "stored")
    assert study.variants("stored", "significant").ID.tolist() == ["v51", "v8"]
    assert study.table("stored").P_THRESHOLD["mean"] == pytest.approx(0.002641, rel=1e-3)


def test_genes_with_gaps_get_the_p_values_of_their_own_permutations(monkeypatch):
    """The gaps are a whole population, whose rare variants and linkage the shared null still has."""
    rng = np.random.default_rng(8)
    frequencies = np.where(np.arange(200) < 19, *rng.uniform(0.01, 0.4, (2, 15, 1)))
    calls = rng.binomial(2, frequencies).repeat(4, axis=0)
    calls = np.where(rng.random(calls.shape) < 0.05, 0, calls)
    y = rng.standard_normal((12, 200)) + np.linspace(0, 0.4, 12)[:, None] * calls[0]
    y[1:, :19] = np.nan
    options = {"transform": "rank-normal", "permutations": 4000, "chains": 16, "draws": 128, "burn_in": 120}
    shared = one_window(y, calls, **options)
    monkeypatch.setattr(permutations, "MOST_MISSING", 0)
    alone = one_window(y, calls, **options)
    ratios = np.log(shared.P_GENE_LINEAR / alone.P_GENE_LINEAR)[alone.P_GENE_LINEAR > 0.003]
    assert len(ratios) > 6 and 0 < ratios.abs().mean() < 0.15
    assert np.log(shared.P_GENE / alone.P_GENE)[ratios.index].abs().median() < 0.2
    same = shared.ID == alone.ID
    assert same.sum() > 8 and shared.P_LINEAR[same].equals(alone.P_LINEAR[same])
    np.testing.assert_allclose(shared.LOG10_BF[same], alone.LOG10_BF[same], atol=0.3)
