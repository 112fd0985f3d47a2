"""`cis --sumstats` is checked against least squares, and against itself when the work is cut differently."""

import subprocess

import numpy as np
import pandas as pd
import pytest
from cis_study import PLACES, SAMPLES, N, SmallCisStudy, write_rows
from scipy import stats
from small_study import needs

import mobs_cli
from mobs_cli.analyses.cis import sumstats, windows
from mobs_cli.errors import MobsError
from mobs_cli.io.results import parquet

RANKED = ("--transform", "rank-normal", "--sumstats")
FILES = ("sumstats.tsv.gz", "sumstats.tsv.gz.tbi")
CATALOGUE = (
    "molecular_trait_id chromosome position ref alt variant ma_samples maf pvalue beta se type ac an r2 "
    "molecular_trait_object_id gene_id median_tpm rsid"
)
STRETCH = 20
"""Positions are multiplied by this, so that the windows span several of tabix's bins."""
WINDOW = ("--window", 1000 * STRETCH)


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    study = SmallCisStudy(tmp_path_factory.mktemp("sumstats"))
    study.sites = [(chrom, position * STRETCH) for chrom, position in study.sites]
    study.sites[60] = study.sites[59]  # two variants at one position, in two genes' windows
    study.write_vcf("all.vcf", range(80))
    rows = [(c, p * STRETCH - 1, p * STRETCH, gene, *study.y[gene]) for gene, (c, p) in PLACES.items()]
    write_rows(study.folder / "genes.bed", [("#chr", "start", "end", "gene", *SAMPLES), *rows])
    study.cis("whole", *RANKED, *WINDOW, "--significant", "--write-variants")
    return study


def table(study, prefix):
    return pd.read_csv(
        study.folder / f"{prefix}.sumstats.tsv.gz", sep="\t", keep_default_na=False, na_values="NA"
    )


def least_squares(y, dosages, age):
    """Gives the slope, its error and its p-value on normal scores, as tensorQTL does."""
    scores = stats.norm.ppf(stats.rankdata(y) / (len(y) + 1))
    design = np.column_stack([np.nan_to_num(dosages, nan=np.nanmean(dosages)), age, np.ones(len(y))])
    slopes, (squares,), *_ = np.linalg.lstsq(design, scores)
    error = np.sqrt(squares / (len(y) - 3) * np.linalg.inv(design.T @ design)[0, 0])
    return slopes[0], error, 2 * stats.t.sf(abs(slopes[0]) / error, len(y) - 3)


def test_rows_are_every_pair_in_genome_order(study):
    rows = table(study, "whole")
    assert list(rows) == [*CATALOGUE.split(), "distance", "beta_var", "se_var", "p_var"]
    assert rows[["chromosome", "position"]].equals(rows.iloc[:, 1:3].sort_values(["chromosome", "position"]))
    pairs = study.variants("whole")
    assert sorted(zip(rows.gene_id, rows.rsid, strict=True)) == sorted(zip(pairs.GENE, pairs.ID, strict=True))
    assert rows.loc[rows.p_var.idxmin(), ["gene_id", "variant", "type"]].tolist() == [
        "variance",
        "10_50000_A_C",
        "SNP",
    ]
    for row in rows.itertuples():
        present = ~np.isnan(y := study.y[row.molecular_trait_id])
        calls = study.calls[int(row.rsid[1:])][present]
        expected = least_squares(y[present], np.where(calls < 0, np.nan, calls), study.age[present])
        assert (row.beta, row.se, row.pvalue) == pytest.approx(expected, rel=1e-4, abs=0)
        called = calls[calls >= 0]
        minor = called if called.mean() <= 1 else 2 - called
        assert (row.ac, row.an, row.ma_samples) == (called.sum(), 2 * len(called), (minor > 0).sum())
        assert row.maf == pytest.approx(minor.mean() / 2, rel=1e-5)
        assert row.distance == row.position - PLACES[row.gene_id][1] * STRETCH


@needs("tabix")
def test_tabix_queries_it(study):
    found = subprocess.check_output(
        ["tabix", study.folder / "whole.sumstats.tsv.gz", "2:30000-50000"], text=True
    )
    wanted = table(study, "whole").query("chromosome == 2 and 30000 <= position <= 50000")
    assert [line.split("\t")[18] for line in found.splitlines()] == wanted.rsid.tolist() != []


def test_tasks_threads_and_shards_change_no_byte(study, monkeypatch):
    monkeypatch.setattr(windows, "BYTES_PER_THREAD", 2000)
    for name, value in (("PAIRS_PER_TASK", 12), ("MOST_VARIANTS_AT_ONCE", 1), ("TEXT_AT_ONCE", 500)):
        monkeypatch.setattr(sumstats, name, value)
    study.cis("cut", *RANKED, *WINDOW, "--chunk-size", 3, "--threads", 2)
    for index in range(1, 6):
        study.cis(f"s{index}", *RANKED, *WINDOW, "--shard", f"{index}/5")
    study.run("merge", *study.folder.glob("s[1-5].*"), "-o", "joined")
    for end in FILES:
        assert study.read(f"cut.{end}") == study.read(f"joined.{end}") == study.read(f"whole.{end}")
    (study.folder / "s2.sumstats.tsv.gz.tbi").write_bytes(study.read("s1.sumstats.tsv.gz.tbi"))
    with pytest.raises(MobsError, match=r"s2\.sumstats\.tsv\.gz\.tbi: it is not the file"):
        study.run("merge", *study.folder.glob("s[1-5].json"), "-o", "refused")


def test_a_resumed_run_keeps_its_rows(study, monkeypatch):
    monkeypatch.setattr(windows, "BYTES_PER_THREAD", 2000)
    monkeypatch.setattr(sumstats, "PAIRS_PER_TASK", 1)
    made, compress = [], sumstats.Sumstats._compress

    def fail_once(self, key, block):
        made.append((key, block.positions[0]))
        if len(made) == 7:
            raise MobsError("stopped")
        return compress(self, key, block)

    monkeypatch.setattr(sumstats.Sumstats, "_compress", fail_once)
    words = ("resumed", *RANKED, *WINDOW, "--chunk-size", 3, "--resume")
    with pytest.raises(MobsError, match="stopped"):
        study.cis(*words)
    assert not list(study.folder.glob("resumed.sumstats*"))
    study.cis(*words)
    assert len(made) == len(set(made)) + 1
    assert [study.read(f"resumed.{end}") for end in FILES] == [study.read(f"whole.{end}") for end in FILES]


def test_a_group_with_soft_calls_in_python():
    rng = np.random.default_rng(2)
    dosages = (rng.binomial(2, 0.7, (6, N)) + rng.normal(0, 0.2, (6, N))).clip(0, 2).round(2)
    y, age = rng.standard_normal((2, N)) + dosages[2], rng.standard_normal(N)
    y[1, :10] = np.nan
    places = pd.DataFrame({"chrom": "1", "start": [100, 300], "end": [150, 350], "strand": "-"}, ["a", "=b"])
    sites = pd.DataFrame(
        {"chrom": "1", "pos": np.arange(1, 7) * 100, "ref": "A", "alt": [*"CGT", "AT", "*", "C"]}
    )
    rows = mobs_cli.cis(
        *(pd.DataFrame(y, places.index), pd.DataFrame(dosages), places, sites),
        **{
            "covariates": age,
            "groups": {"a": "g", "=b": "g"},
            "transform": "rank-normal",
            "permutations": 100,
        },
        **{"soft_calls": True, "sumstats": True, "chains": 4, "draws": 32, "burn_in": 40, "thin": 2},
    ).sumstats
    assert rows.molecular_trait_id.tolist() == ["a", "%3Db"] * 6 and set(rows.molecular_trait_object_id) == {
        "g"
    }
    assert rows.type[::2].tolist() == ["SNP", "SNP", "SNP", "INDEL", "OTHER", "SNP"]
    assert rows.distance[:4].tolist() == [50, 250, -50, 150]
    expected = [least_squares(one[10:], g[10:], age[10:])[:2] for g in dosages for one in y]
    np.testing.assert_allclose(rows[["beta", "se"]], expected, atol=1e-4)
    np.testing.assert_allclose(rows.maf[::2], 1 - dosages[:, 10:].mean(axis=1) / 2, atol=1e-4)


def test_parquet_has_the_same_tables(study, monkeypatch):
    pytest.importorskip("pyarrow")
    monkeypatch.setattr(parquet, "ROW_GROUP_BYTES", 5000)
    words = (*RANKED, *WINDOW, "--significant", "--write-variants", "-O", "parquet")
    study.cis("pq", *words)
    for index in (1, 2):
        study.cis(f"p{index}", *words, "--shard", f"{index}/2")
    study.run("merge", "p1", "p2", "-o", "pq-joined")
    text, columns = (
        mobs_cli.load_study(study.folder / "whole"),
        mobs_cli.load_study(study.folder / "pq.variants.parquet"),
    )
    for name in ("sumstats", "variants", "significant"):
        pd.testing.assert_frame_equal(getattr(columns, name), getattr(text, name))
        assert study.read(f"pq.{name}.parquet") == study.read(f"pq-joined.{name}.parquet")
    assert not list(study.folder.glob("pq*.gz*"))


def test_parquet_is_refused_without_pyarrow(study, monkeypatch):
    monkeypatch.setattr(parquet, "find_spec", lambda name: None)
    with pytest.raises(MobsError, match=r"needs pyarrow.*mobs-cli\[parquet\]"):
        study.cis("absent", *RANKED, "-O", "parquet")
    assert not list(study.folder.glob("*absent*"))
