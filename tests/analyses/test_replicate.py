"""`replicate` is checked against least squares, and by giving a study its own cohort again."""

import json
import subprocess

import numpy as np
import pandas as pd
import pytest
from cis_study import PLACES, N, SmallCisStudy, write_rows
from small_study import needs

import mobs_cli
from mobs_cli.errors import MobsError

HEADER = ("gene", "chrom", "pos", "ref", "alt", "slope", "slope_se")
MEAN = ("mean", "chr2", 1200, "A", "C", 0.6, 0.1)
SHORT = {"chains": 4, "draws": 32, "burn_in": 40, "thin": 2, "permutations": 100}


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    """The gene `mean` has a second signal, which is linked to the first and has the opposite sign."""
    study = SmallCisStudy(tmp_path_factory.mktemp("replicate"))
    first, second = (study.sites.index(("2", position)) for position in (1200, 1500))
    study.calls[second, ::2] = study.calls[first, ::2]
    study.y["mean"] += 0.7 * study.calls[first] - study.calls[second]
    study.write_bed("genes.bed", PLACES)
    study.write_vcf("all.vcf", range(80))
    study.cis("found", "--transform", "rank-normal", "--independent", "--significant")
    return study


def replicate(study, pairs, *more, genotypes="all.vcf"):
    if not isinstance(pairs, str):
        write_rows(study.folder / "pairs.tsv", pairs)
        pairs = "pairs.tsv"
    study.run(
        "replicate",
        pairs,
        "genes.bed",
        genotypes,
        "--covariates",
        "age.txt",
        "-o",
        "found",
        "--threads",
        1,
        *more,
    )
    return pd.read_csv(
        study.folder / "found.replication.tsv", sep="\t", keep_default_na=False, na_values="nan"
    )


def edited(study, name, edit):
    """Writes the VCF again with `edit` applied to the cells of each record."""
    lines = [line.split("\t") for line in study.read("all.vcf").decode().splitlines()]
    write_rows(study.folder / name, [cells if cells[0][0] == "#" else edit(cells) for cells in lines])
    return name


@pytest.mark.parametrize("pairs", ["signals", "leads", "significant"])
def test_a_study_replicates_exactly_in_its_own_cohort(study, pairs, caplog):
    rows = replicate(study, "found.genes.tsv", *(() if pairs == "signals" else ("--pairs", pairs)))
    found = mobs_cli.load_study(study.folder / "found")
    source = found[found.Q_VALUE <= 0.05] if pairs == "leads" else getattr(found, pairs)
    assert rows.ID.tolist() == source.ID.tolist() and "these very samples" in caplog.text
    np.testing.assert_allclose(rows[["SLOPE", "SLOPE_SE"]], source[["SLOPE", "SLOPE_SE"]], rtol=1e-3)
    np.testing.assert_allclose(rows.SE_META, rows.SLOPE_SE / np.sqrt(2), rtol=1e-3)
    assert rows[["P_HET", "P_VAR_HET"]].min(axis=None) > 0.99
    if pairs == "signals":
        assert rows.GIVEN[rows["#GENE"] == "mean"].tolist() == [1, 1]
        variance = rows[rows["#GENE"] == "variance"].iloc[0]
        assert (
            variance.TEST == "variance" and variance.P_REPLICATION == variance.P_VAR < 1e-6 < variance.P_SLOPE
        )
        kinds = json.loads(study.read("found.replication.json"))["kinds"]
        assert kinds["variance"] == {"pairs": 1, "pi1": 1, "p_under_0.05": 1, "same_sign": 1}


def test_any_table_gets_least_squares_and_a_reason_for_each_other_pair(study):
    reasons = {
        "no_gene": ("absent", 2, 1200, "A", "C"),
        "no_variant": ("mean", 2, 1201, "A", "C"),
        "other_alleles": ("mean", 2, 1200, "T", "G"),
        "one_level": ("mean", 2, 200, "A", "C"),
        "constant": ("constant", 2, 1200, "A", "C"),
    }
    rows = replicate(study, [HEADER, MEAN, *((*pair, 1, 1) for pair in reasons.values())])
    assert rows.SKIPPED.tolist() == [".", *reasons] and rows.P_META[1:].isna().all()
    dose = study.dose("2", 1200)
    design = np.column_stack([np.where(dose < 0, dose[dose >= 0].mean(), dose), study.age, np.ones(N)])
    assert rows.SLOPE[0] == pytest.approx(np.linalg.lstsq(design, study.y["mean"])[0][0], rel=1e-5)
    weights = 0.1**-2, rows.SLOPE_SE[0] ** -2
    assert rows.SLOPE_META[0] == pytest.approx(np.average([0.6, rows.SLOPE[0]], weights=weights), rel=1e-5)


def test_swapped_alleles_are_aligned(study):
    def swap(cells):
        return [
            *cells[:3],
            cells[4],
            cells[3],
            *cells[5:9],
            *(c.translate({48: 49, 49: 48}) for c in cells[9:]),
        ]

    same, swapped = (
        replicate(study, "found", genotypes=name) for name in ("all.vcf", edited(study, "swapped.vcf", swap))
    )
    assert set(same.pop("ALLELES")) == {"same"} and set(swapped.pop("ALLELES")) == {"swapped"}
    pd.testing.assert_frame_equal(same, swapped, rtol=1e-4)


def test_ids_serve_without_positions_or_in_another_build(study, caplog):
    expected = replicate(study, [HEADER, MEAN]).SLOPE[0]
    by_id = replicate(study, [("phenotype_id", "variant_id"), ("mean", "v51")]).iloc[0]
    assert (expected, 1200, "unknown") == (by_id.SLOPE, by_id.POS, by_id.ALLELES)
    assert "no alleles on one side" in caplog.text and "no meta-analysis" in caplog.text
    lifted = edited(study, "lifted.vcf", lambda cells: [cells[0], int(cells[1]) + 7, *cells[2:]])
    assert replicate(study, [(*HEADER, "id"), (*MEAN, "v51")], genotypes=lifted).SLOPE[0] == expected
    assert "matched by ID" in caplog.text
    with pytest.raises(
        MobsError, match=r"no pair of pairs\.tsv can be tested \(1 no_variant\).*genome build"
    ):
        replicate(study, [HEADER, MEAN], genotypes=lifted)


@needs("bgzip", "tabix")
def test_an_indexed_file_is_read_only_where_needed(study):
    """The records of the other contig lack their last sample, which is an error wherever it is read."""
    name = edited(study, "broken.vcf", lambda cells: cells[:-1] if cells[0] == "10" else cells)
    subprocess.run(f"bgzip {name} && tabix {name}.gz", shell=True, cwd=study.folder, check=True)
    assert replicate(study, [HEADER, MEAN], genotypes=f"{name}.gz").SKIPPED.tolist() == ["."]
    with pytest.raises(MobsError, match=r"broken\.vcf\.gz"):
        replicate(study, [("gene", "snp"), ("mean", "v51")], genotypes=f"{name}.gz")


def test_slopes_on_different_scales_are_not_pooled(study, caplog):
    rows = replicate(study, "found", "--transform", "none")
    assert rows.P_META.isna().all() and rows.SLOPE.notna().all() and "another unit" in caplog.text


def test_a_trans_study_in_python_with_overdominance():
    rng = np.random.default_rng(3)
    calls = pd.DataFrame(rng.binomial(2, 0.5, (20, 2 * N))).rename(index="rs{}".format)
    effects = [calls.iloc[3], 1.5 * (calls.iloc[7] == 1), 0 * calls.iloc[0]]
    y = pd.DataFrame(rng.standard_normal((3, 2 * N)) + np.array(effects), ["ENSG1.1", "ENSG2.1", "ENSG3.1"])
    y, calls = y.add_prefix("s"), calls.add_prefix("s")
    found = mobs_cli.trans(y.iloc[:, :N], calls, min_distance=0, **SHORT)
    newer = y.iloc[:, N:].rename(index=lambda gene: gene.replace(".1", ".2"))
    rows = mobs_cli.replicate(found, newer, calls, threads=2)
    assert rows[["GENE", "ID", "TEST"]].to_numpy().tolist() == [
        ["ENSG1.1", "rs3", "mean"],
        ["ENSG2.1", "rs7", "dominance"],
    ]
    assert (rows.P_REPLICATION < 1e-9).all() and rows.P_SLOPE[1] > 0.01
    assert rows.attrs["summary"]["kinds"]["mean"]["pi1"] == 1


def test_refusals(study):
    study.cis("plain", "--transform", "rank-normal", "--gene", "null")
    for pairs, more, message in [
        ("absent", (), "absent: no such study"),
        ("plain", (), r"plain: the study found nothing \(leads\)"),
        ("plain", ("--pairs", "signals"), "run it with --independent"),
        ([HEADER, MEAN], ("--pairs", "leads"), "drop --pairs"),
        ([HEADER, ("TP53", *MEAN[1:])], (), "none of the genes of pairs.tsv"),
        ("found", ("--family", "mixed"), "--family mixed"),
    ]:
        with pytest.raises(MobsError, match=message):
            replicate(study, pairs, *more)
