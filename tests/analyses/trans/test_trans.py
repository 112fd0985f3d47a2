"""What `mobs trans` finds, and its numbers against regression by hand and against `screen`."""

import logging

import click
import numpy as np
import pandas as pd
import pytest
from genotype_files import declaring, record, run
from running import ROOT, mobs
from scipy.stats import false_discovery_control, norm, rankdata, t
from small_study import table, write_vcf
from trans_study import FIRST, NULL_GENES, PLANTED, QUICK, SAMPLES, Result, command, write_genes

from mobs_cli.engine.baseline.fit import FitSettings, scores_baseline
from mobs_cli.errors import MobsError
from mobs_cli.io.results.columns import SCREEN
from mobs_cli.stats.settings import Hyperparameters, Schedule

LINEAR = ("--tests", "linear")
FITTED = ["BETA", "SE", "P_LINEAR"]


def name(gene):
    return f"v{FIRST + PLANTED[gene]}"


def normal_scores(values):
    return norm.ppf((rankdata(values) - 0.5) / len(values))


def regression(y, dosages):
    """BETA, SE and P_LINEAR for each row."""
    x, y = dosages - dosages.mean(axis=1, keepdims=True), y - y.mean()
    beta, freedom = x @ y / np.square(x).sum(axis=1), len(y) - 2
    error = np.sqrt(np.square(y - beta[:, None] * x).sum(axis=1) / freedom / np.square(x).sum(axis=1))
    return np.column_stack([beta, error, 2 * t.sf(np.abs(beta / error), freedom)])


def plain(study, prefix, genotypes, *flags):
    """Without covariates, and with every pair."""
    command("trans", study.expression, genotypes, *QUICK, "--min-distance", 0, "-o", prefix, *flags)
    return Result(prefix)


def test_each_kind_of_effect_is_found_by_its_own_test(whole, linear):
    genes = whole.genes
    for test in ("mean", "dominance", "variance", "shape"):
        assert (genes.ID[test], genes.TEST[test]) == (name(test), test)
        assert test.replace("dominance", "mean") in genes.KIND[test]
    assert set(genes.index[genes.Q_VALUE < 0.01]) == set(PLANTED) - {"near"}
    assert set(linear.genes.query("Q_VALUE < 0.01").index) == {"mean", "gaps"}
    assert (genes.N["gaps"], genes.SKIPPED["constant"]) == (220, "constant")
    tested = genes.dropna(subset="P_GENE")
    assert len(tested) == len(PLANTED) + NULL_GENES and (tested.P_GENE > tested.P_PAIR).all()
    np.testing.assert_allclose(tested.Q_VALUE, false_discovery_control(tested.P_GENE), rtol=1e-4)
    assert list(whole.pairs) == list(SCREEN.columns)
    assert list(whole.pairs.query("GENE == 'mean'").ID) == [name("mean"), f"v{FIRST + PLANTED['mean'] + 1}"]


def test_the_distance_is_exact_and_rare_variants_are_left_out(study, whole, tmp_path):
    for distance, kept in (1999, True), (2000, False):
        genes = study.run(tmp_path / "r", *LINEAR, "-g", "near", "--min-distance", distance).genes
        assert (genes.ID["near"] == name("near")) == kept
    frequency = np.nanmean(np.where(study.calls < 0, np.nan, study.calls), axis=1) / 2
    common = np.minimum(frequency, 1 - frequency) >= 0.05
    assert whole.summary["variants"] == {"used": common.sum(), "skipped": {"low_maf": (~common).sum()}}
    assert whole.genes.VARIANTS["near"] == common[101:].sum()
    copied = study.run(tmp_path / "r", *LINEAR, "--config", ROOT / "config" / "defaults.toml")
    assert copied.summary["variants"] == whole.summary["variants"]


def test_the_linear_pairs_are_those_of_regression(study, tmp_path):
    calls = np.maximum(study.calls, 0)
    vcf = write_vcf(tmp_path / "g.vcf.gz", calls, study.samples, FIRST)
    result = plain(study, tmp_path / "r", vcf, *LINEAR, "--max-p", 0.01, "--min-maf", 0)
    for gene in ("mean", "variance", "null0", "null1"):
        expected = regression(normal_scores(study.genes[gene]), calls)
        pairs = result.pairs.query("GENE == @gene")
        rows = pairs.ID.str[1:].astype(int) - FIRST
        assert set(np.flatnonzero(expected[:, 2] < 0.0098)) <= set(rows)
        np.testing.assert_allclose(pairs[FITTED], expected[rows], rtol=1e-3)
        np.testing.assert_allclose(np.log(pairs.P_PAIR), np.log(expected[rows, 2]), rtol=0.005)
        assert result.genes.ID[gene] == f"v{FIRST + expected[:, 2].argmin()}"


def test_the_mobs_row_is_that_of_screen(study, whole, tmp_path):
    import mobs_cli

    result = plain(study, tmp_path / "r", study.vcf, "-g", "variance", "--max-p", 0.01)
    baseline = scores_baseline(SAMPLES, "gaussian", FitSettings(Hyperparameters(), Schedule(2, 8, 20, 2)))
    calls = study.calls[result.pairs.ID.str[1:].astype(int) - FIRST][:, np.argsort(study.genes["variance"])]
    expected = mobs_cli.screen(baseline, calls, kappa=(0.999997, 1e-6, 1e-6, 1e-6), exact=True)
    columns = ["N0", "N1", "N2", "P_NULL", "P_KERNELS", "LOG10_BF"]
    np.testing.assert_allclose(result.pairs[columns], expected[columns], rtol=1e-4, atol=1e-9)


@pytest.mark.parametrize("null", ["covariates", "strata", "kinship", "expression-pcs"])
def test_the_regression_is_that_of_screen_under_each_null_model(study, tmp_path, null):
    family = np.arange(SAMPLES) // 4
    kinship = pd.DataFrame((np.eye(SAMPLES) + (family[:, None] == family)) / 2, study.samples, study.samples)
    kinship.to_csv(tmp_path / "k.tsv", sep="\t", index_label="id")
    shared = 2 * np.random.default_rng(0).standard_normal(SAMPLES)[family] * (null == "kinship")
    genes = write_genes(tmp_path / "g.bed", {k: y + shared for k, y in study.genes.items()}, study.samples)
    values = {"covariates": study.covariate_file, "strata": "lab", "kinship": tmp_path / "k.tsv"}
    flags = ("--covariates", study.covariate_file, f"--{null}", values.get(null, 2))
    pairs = study.run(tmp_path / "r", *LINEAR, *flags, "--max-p", 0.02, expression=genes).pairs
    for gene in ("mean", "gaps"):
        baseline, rows = tmp_path / "b.npz", tmp_path / "s.tsv"
        command(
            "fit-baseline",
            genes,
            "-g",
            gene,
            "--transform",
            "rank-normal",
            *flags,
            *QUICK[:8],
            "-o",
            baseline,
        )
        command("screen", baseline, study.vcf, "--kappa", "0.7,0.1,0.1,0.1", "--threads", 1, "-o", rows)
        found = pairs.query("GENE == @gene").set_index("ID")[["N0", "N1", "N2", *FITTED]]
        assert len(found) > 3
        np.testing.assert_allclose(
            found, table(rows.read_text()).set_index("ID").loc[found.index, list(found)], rtol=2e-3
        )


@pytest.mark.parametrize("form", ["bcf", "pgen", "bed", "bgen", "table", "pipe", "two files"])
def test_every_form_of_genotypes_gives_the_same_rows(study, linear, tmp_path, form):
    path, more = tmp_path / f"g.{form}", []
    if form == "bcf":
        run("bcftools", "view", "-Ob", "-o", path, study.vcf)
    elif form == "table":
        ids = pd.RangeIndex(FIRST, FIRST + len(study.calls))
        calls = pd.DataFrame(study.calls, "v" + ids.astype(str), study.samples)
        calls.replace(-1, "NA").to_csv(path, sep="\t", index_label="snp")
        places = pd.DataFrame({"chr": 1 + (ids >= 1500), "pos": 100 * (ids + 1)}, calls.index)
        places.to_csv(tmp_path / "places.tsv", sep="\t", index_label="snp")
        more = ["--variant-positions", tmp_path / "places.tsv"]
    elif form == "two files":
        write_vcf(path, study.calls[:300], study.samples, FIRST)
        more = [write_vcf(tmp_path / "second", study.calls[300:], study.samples, FIRST + 300)]
    elif form != "pipe":
        export = (
            ["--export", "bgen-1.2", "ref-first", "id-paste=iid"] if form == "bgen" else [f"--make-{form}"]
        )
        run("plink2", "--vcf", study.vcf, *export, "--out", tmp_path / "g")
    if form == "pipe":
        mobs(*study.words(tmp_path / "r", *LINEAR, genotypes="-"), stdin=study.vcf.read_bytes())
    else:
        study.run(tmp_path / "r", *LINEAR, *more, genotypes=path)
    result, spelling = Result(tmp_path / "r"), ["CHROM", "REF", "ALT"]
    assert result.genes.drop(columns=spelling).equals(linear.genes.drop(columns=spelling))
    assert result.pairs.drop(columns=spelling).equals(linear.pairs.drop(columns=spelling))


def dosage_vcf(path, dosages, samples):
    lines = [
        record(
            [f"{value:g}" if value >= 0 else "." for value in values],
            100 * (row + 1),
            f"chr{1 + (row >= 1500)}",
            keys="DS",
            name=f"v{row}",
        )
        for row, values in enumerate(dosages, FIRST)
    ]
    path.write_text(declaring("DS", samples) + "".join(lines))
    return path


def test_certain_soft_calls_change_nothing(study, whole, tmp_path):
    vcf = dosage_vcf(tmp_path / "g.vcf", study.calls, study.samples)
    assert study.run(tmp_path / "r", "--soft-calls", genotypes=vcf).content()[:2] == whole.content()[:2]


def test_soft_calls_find_what_rounding_loses(study, tmp_path):
    # Every dosage rounds to 1.
    noise = np.random.default_rng(1).uniform(-0.05, 0.05, study.calls.shape)
    dosages = (0.7 + 0.3 * np.maximum(study.calls, 0) + noise).round(3)
    vcf = dosage_vcf(tmp_path / "g.vcf", dosages, study.samples)
    with pytest.raises(MobsError, match="no variant could be tested"):
        plain(study, tmp_path / "r", vcf, *LINEAR)
    result = plain(study, tmp_path / "r", vcf, "--soft-calls", "--threads", 1)
    assert list(result.genes.ID[["variance", "gaps"]]) == [name("variance"), name("gaps")]
    pairs = result.pairs.query("GENE == 'mean'")
    expected = regression(normal_scores(study.genes["mean"]), dosages[pairs.ID.str[1:].astype(int) - FIRST])
    assert len(pairs) == 2 and pairs.LOG10_BF.notna().all()
    np.testing.assert_allclose(pairs[FITTED], expected, rtol=1e-3)
    np.testing.assert_allclose(
        result.genes.loc["mean", FITTED].astype(float), expected[expected[:, 2].argmin()], rtol=1e-3
    )
    for shard in (1, 2):
        plain(study, tmp_path / f"p{shard}", vcf, "--soft-calls", "--shard", f"{shard}/2", "--chunk-size", 77)
    command("merge", tmp_path / "p1", tmp_path / "p2", "-o", tmp_path / "m")
    assert Result(tmp_path / "m").content() == result.content()


def test_a_run_warns_of_structure_and_of_duplicates_until_it_is_told_of_them(study, tmp_path, caplog):
    rng, population = np.random.default_rng(2), (study.covariates.lab == "x").to_numpy(int)
    calls = rng.binomial(2, rng.uniform(0.2, 0.6, (1500, 2))[:, population]).astype(np.int8)
    calls[:, 1] = calls[:, 0]
    vcf = write_vcf(tmp_path / "g.vcf.gz", calls, study.samples, FIRST)
    genes = {f"g{number}": rng.standard_normal(SAMPLES) * 3.0**population for number in range(8)}
    inputs = {"expression": write_genes(tmp_path / "g.bed", genes, study.samples), "genotypes": vcf}
    with caplog.at_level(logging.WARNING):
        study.run(tmp_path / "r", "--covariate", "age", **inputs)
        assert "in the variance test the p-values are inflated" in caplog.text and "s0 and s1" in caplog.text
        caplog.clear()
        result = study.run(tmp_path / "r", "--strata", "lab", **inputs)
    assert "inflated" not in caplog.text and result.summary["genes"]["egenes"] == 0


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (("--transform", "none"), "works on ranks"),
        (("--family", "poisson"), "works on ranks"),
        (("--region", "chr1", "--min-distance", 10**6), "every variant is within 1,000,000 bp"),
        (("--min-mac", 1000), "no variant could be tested"),
        (("--gene", "constant"), "no gene could be tested"),
        (("-o", "-"), "writes several files"),
    ],
)
def test_what_cannot_be_done_is_refused_and_leaves_no_file(study, tmp_path, flags, message):
    with pytest.raises((MobsError, click.UsageError), match=message):
        study.run(tmp_path / "r", *LINEAR, "--resume", *flags)
    assert [path.name for path in tmp_path.iterdir() if path.suffix != ".checkpoint"] == []
