"""`mobs cis` and the merging of its shards, as a user runs them."""

import gzip
import json
import shutil
import subprocess

import numpy as np
import pytest
from cis_study import PLACES, QUICK, SAMPLES, N, write_rows
from cis_study import study as study
from running import mobs, refusal
from scipy import stats
from small_study import needs

from mobs_cli.analyses.cis.analysis import CisAnalysis
from mobs_cli.engine.runner import merge
from mobs_cli.errors import MobsError


@pytest.fixture(scope="module")
def shards(study):
    for index in (1, 2, 3):
        study.cis(f"part{index}", "--write-variants", "--shard", f"{index}/3")
    return [str(study.folder / f"part{index}") for index in (1, 2, 3)]


def test_planted_effects_are_found_and_named(study):
    table = study.table("whole")
    assert table.index.tolist() == ["mean", "constant", "null", "far", "elsewhere", "gaps", "variance"]
    found = table[table.Q_VALUE < 0.01]
    assert found.POS.to_dict() == {"mean": 1200, "gaps": 900, "variance": 2500}
    assert found.KIND.tolist() == ["mean", "mean", "variance"]
    assert found.P_GENE_MOBS["variance"] < 1e-3 < found.P_GENE_LINEAR["variance"]
    tested = table[table.SKIPPED == "."]
    np.testing.assert_allclose(tested.Q_VALUE, stats.false_discovery_control(tested.P_GENE), rtol=1e-5)
    assert tested.VARIANTS.tolist() == [19, 21, 20, 21]


def test_skipped_genes_keep_a_row_and_are_counted(study):
    skipped = study.table("whole").query("SKIPPED != '.'")
    assert skipped.SKIPPED.to_dict() == {
        "constant": "constant",
        "far": "no_variants",
        "elsewhere": "no_variants",
    }
    assert skipped.P_GENE.isna().all()
    counts = json.loads(study.read("whole.json"))["genes"]
    assert (counts["tested"], counts["egenes"], counts["skipped"]) == (
        4,
        3,
        {"constant": 1, "no_variants": 2},
    )
    # The windows hold positions 100 to 3500 of contig 2, and all of contig 10.
    assert study.summary("whole")["variants"] == {"used": 74, "skipped": {"one_level": 1}}


def test_the_lead_is_described_on_the_samples_that_have_values(study):
    row, y, g = study.table("whole").loc["gaps"], study.y["gaps"], study.dose("10", 900)
    present = ~np.isnan(y)
    y, g, age = y[present], g[present], study.age[present]
    design = np.column_stack([g, age, np.ones(len(g))])[g >= 0]
    assert pytest.approx(np.linalg.lstsq(design, y[g >= 0])[0][0], rel=1e-5) == row.BETA
    adjusted = y - np.polyfit(age, y, 1)[0] * (age - age.mean())
    for level in range(3):
        group = adjusted[g == level]
        found = [row[f"{name}{level}"] for name in ("N", "MEAN", "SD")]
        assert found == pytest.approx([len(group), group.mean(), group.std(ddof=1)], rel=1e-5)
    assert present.sum() == row.N


def test_variant_rows_are_those_of_fit_baseline_and_screen(study):
    study.cis("one", "--gene", "mean", "--exact", "--write-variants")
    fit = ("--gene", "mean", "--covariates", "age.txt", *QUICK[4:], "-o", "b.npz")
    study.run("fit-baseline", "genes.bed", *fit)
    study.run("screen", "b.npz", "all.vcf", "-r", "2:1-2000", "--exact", "--tests", "all", "-o", "b.tsv")
    assert gzip.decompress(study.read("one.variants.tsv.gz")) == study.read("b.tsv")
    assert study.table("one").P_GENE["mean"] == study.table("whole").P_GENE["mean"]


def test_threads_chunks_gene_order_and_pipes_change_no_byte(study):
    study.write_bed("reversed.bed", list(PLACES)[::-1])
    more = ("--write-variants", "--threads", 2, "--chunk-size", 3)
    words = study.words("again", *more, inputs=("reversed.bed", "-"))
    done = mobs(*words, stdin=study.read("all.vcf"), cwd=study.folder)
    assert "each side of each gene's position" in done.stderr and "1 one_level" in done.stderr
    for suffix in ("genes.tsv", "variants.tsv.gz"):
        assert study.read(f"again.{suffix}") == study.read(f"whole.{suffix}")


def test_a_plain_table_with_positions_and_a_file_for_each_contig(study):
    write_rows(
        study.folder / "plain.txt", [("sample", *PLACES), *zip(SAMPLES, *study.y.values(), strict=True)]
    )
    write_rows(study.folder / "places.txt", [(name, *place) for name, place in PLACES.items()])
    study.write_vcf("10.vcf", range(40))
    study.write_vcf("2.vcf", range(40, 80))
    inputs = ("plain.txt", "2.vcf", "10.vcf")
    with pytest.raises(MobsError, match="--positions"):
        study.cis("plain", inputs=inputs)
    study.cis("plain", "--positions", "places.txt", inputs=inputs)
    assert study.read("plain.genes.tsv") == study.read("whole.genes.tsv")


@needs("plink2")
def test_plink_files_give_the_same_table(study):
    command = [
        "plink2",
        "--vcf",
        "all.vcf",
        "--make-pgen",
        "--sort-vars",
        "--threads",
        "1",
        "--memory",
        "640",
    ]
    subprocess.run(command, cwd=study.folder, check=True, capture_output=True)
    study.cis("plink", inputs=("genes.bed", "plink2.pgen"))
    assert study.read("plink.genes.tsv") == study.read("whole.genes.tsv")


@needs("bcftools")
def test_thresholded_rows_as_vcf(study):
    study.cis("sites", "-O", "vcf", "--max-p-null", 0.01, "--max-p-linear", 0.2)
    query = ["bcftools", "query", "-f", "%ID %GENE\n", study.folder / "sites.variants.vcf.gz"]
    done = subprocess.run(query, capture_output=True, text=True, check=True)
    wanted = study.variants("whole").query("P_NULL <= 0.01 or P_LINEAR <= 0.2")
    assert done.stdout.splitlines() == (wanted.ID + " " + wanted.GENE).tolist() and not done.stderr


def test_counts_with_a_given_kappa_and_distance_weights(study):
    rng, g = np.random.default_rng(2), study.dose("2", 1200).clip(0)
    rows = [("2", 1199, 1200, "near", *rng.poisson(5 + g)), ("2", 299, 300, "distant", *rng.poisson(5 + g))]
    rows += [("2", 1199, 1200, "fraction", *rng.random(N))]
    write_rows(study.folder / "counts.bed", [("#chr", "start", "end", "gene", *SAMPLES), *rows])
    flags = (
        "counts.bed",
        "all.vcf",
        "--family",
        "poisson",
        "--kappa",
        "0.7,0.1,0.1,0.1",
        *QUICK,
        "--threads",
        1,
    )
    study.run("cis", *flags, "-o", "flat")
    study.run("cis", *flags, "-o", "weighted", "--distance-scale", 10)
    flat, weighted = study.table("flat"), study.table("weighted")
    assert flat.SKIPPED["fraction"] == "bad_value" and flat.KAPPA0["near"] == 0.7
    assert weighted.P_GENE["near"] < flat.P_GENE["near"] < 0.01
    assert weighted.P_GENE["distant"] > flat.P_GENE["distant"]


def test_merged_shards_equal_the_single_run(study, shards):
    assert study.table("part1").Q_VALUE.isna().all()
    study.run("merge", *sorted(study.folder.glob("part*"), reverse=True), "-o", study.folder / "merged")
    for suffix in ("genes.tsv", "variants.tsv.gz"):
        assert study.read(f"merged.{suffix}") == study.read(f"whole.{suffix}")
    merged, whole = (json.loads(study.read(f"{name}.json")) | {"command": ""} for name in ("merged", "whole"))
    assert merged == whole


def test_merge_refuses_bad_parts(study, shards, tmp_path):
    study.cis("other", "--write-variants", "--shard", "3/3", "--seed", 2)
    for name in ("cut", "unfinished"):
        for path in study.folder.glob("part3.*"):
            shutil.copy(path, tmp_path / path.name.replace("part3", name))
    (tmp_path / "cut.variants.tsv.gz").write_bytes(study.read("part3.variants.tsv.gz")[:-28])
    (tmp_path / "unfinished.json").unlink()
    cases = {
        "lacks shard 3/3": [],
        "is repeated": shards[1:],
        "differ in seed": [study.folder / "other"],
        "cut short": [tmp_path / "cut.genes.tsv"],
        "unfinished, as": [tmp_path / "unfinished"],
    }
    for message, more in cases.items():
        with pytest.raises(MobsError, match=message):
            merge(CisAnalysis, [*shards[:2], *map(str, more)], str(tmp_path / "out"))
    with pytest.raises(MobsError, match="also an input"):
        merge(CisAnalysis, shards, shards[0])
    assert not list(tmp_path.glob("*out*"))


def test_bad_input_is_one_line_and_leaves_no_file(study):
    study.write_vcf("unsorted.vcf", [*range(1, 40), 0, *range(40, 80)])
    words = study.words("bad", "--threads", 2, inputs=("genes.bed", "unsorted.vcf"))
    assert "10:100 comes after" in refusal(*words, cwd=study.folder)
    (study.folder / "some.txt").write_text("far\nelsewhere\n")
    with pytest.raises(MobsError, match="same contigs and build"):
        study.cis("bad", "--genes", "some.txt")
    with pytest.raises(MobsError, match="one measurement at a time"):
        study.cis("bad", "--family", "mixed")
    assert not list(study.folder.glob("*bad*"))
