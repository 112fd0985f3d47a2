"""`mobs cis --independent` and `--interaction`, and `plot locus`, on a study with known causes."""

import json
import subprocess
import sys
from contextlib import chdir
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from running import ROOT
from scipy import stats
from small_study import vcf_text

import mobs_cli
from mobs_cli.analyses.cis.locus.result import LocusResult
from mobs_cli.analyses.cis.locus.settings import LocusSettings, interaction_values
from mobs_cli.cli.main import mobs as group
from mobs_cli.engine.cohort import Cohort
from mobs_cli.errors import MobsError
from mobs_cli.io.results.signals import SignalRow

N, WINDOW = 400, 30
SAMPLES = [f"s{number}" for number in range(N)]
GENES = (
    "masked",
    "phantom",
    "beside",
    "both",
    "modes",
    "over",
    "lognormal",
    "sex",
    "gaps",
    "null",
    "constant",
)
TABLES = ("genes", "signals", "sets", "interactions")
QUICK = ("--permutations", 300, "--chains", 8, "--draws", 32, "--burn-in", 60, "--thin", 3)
FDR = 0.02


def mobs(*words, cwd):
    """In this process, which saves the imports of a new one."""
    with chdir(cwd):
        group.main(list(map(str, words)), standalone_mode=False)


def refusal(*words, cwd):
    with pytest.raises(MobsError) as caught:
        mobs(*words, cwd=cwd)
    return str(caught.value)


def windows(rng):
    """A window for each gene. Variants 10 and 20 are linked, 15 tags where they differ, and 6 copies 5."""
    alleles = rng.random((len(GENES), WINDOW, 2, N)) < 0.4
    alleles[:, 20] = np.where(rng.random((len(GENES), 2, N)) < 0.6, alleles[:, 10], alleles[:, 20])
    alleles[:, 15] = alleles[:, 10] & ~alleles[:, 20]
    alleles[1, 15] = alleles[1, 10] ^ alleles[1, 20]
    alleles[:, 6] = alleles[:, 5]
    return alleles.sum(axis=2)


class Runs:
    def __init__(self, folder):
        self.folder = folder

    def run(self, *words, run=mobs, transform="rank-normal"):
        inputs = ("genes.bed", "calls.vcf", "--covariates", "known.tsv", "--window", 1460)
        return run(*words, *inputs, "--transform", transform, cwd=self.folder)

    def cis(self, prefix, *more, **options):
        return self.run(
            "cis", "-o", prefix, "--independent", *QUICK, "--fdr", FDR, "--threads", 1, *more, **options
        )

    def table(self, prefix, kind):
        path = self.folder / f"{prefix}.{kind}.tsv"
        return pd.read_csv(path, sep="\t", index_col=0, keep_default_na=False, na_values=["nan"])

    def same(self, one, other):
        for kind in TABLES:
            first, second = (self.folder / f"{prefix}.{kind}.tsv" for prefix in (one, other))
            assert first.read_bytes() == second.read_bytes(), kind


class Locale(Runs):
    def __init__(self, folder):
        rng, self.folder = np.random.default_rng(3), folder
        self.g = g = dict(zip(GENES, windows(rng), strict=True))
        e = dict(zip(GENES, rng.normal(size=(len(GENES), N)), strict=True))
        self.age, self.male = rng.normal(50, 10, N).round(1), rng.integers(2, size=N)
        modes = np.array([0, 0.95, 0.99])[g["modes"][25]]
        self.y = {
            "masked": g["masked"][10] - g["masked"][20] + e["masked"],
            "phantom": 2 * (g["phantom"][10] - g["phantom"][20]) + e["phantom"],
            "beside": 1.5 * g["beside"][5] + e["beside"] * 1.7 ** g["beside"][25],
            "both": g["both"][25] + e["both"] * 1.8 ** g["both"][25],
            "modes": modes * rng.choice([-1, 1], N) + e["modes"] * np.sqrt(1 - modes**2),
            "over": (g["over"][25] == 1) + e["over"],
            "lognormal": np.exp(0.7 * g["lognormal"][25] + 0.4 * e["lognormal"]),
            "sex": 2.5 * g["sex"][25] * (self.male - 0.5) + e["sex"],
            "gaps": np.where(np.arange(N) % 9 == 0, np.nan, g["gaps"][25] + e["gaps"]),
            "null": e["null"],
            "constant": np.ones(N),
        }
        calls = np.concatenate(list(g.values()))
        calls[GENES.index("gaps") * WINDOW + 25, 1:12] = -1
        (folder / "calls.vcf").write_text(vcf_text(calls, SAMPLES))
        rows = [
            ("chr1", anchor - 1, anchor, gene, *self.y[gene])
            for number, gene in enumerate(GENES)
            for anchor in [100 * WINDOW * number + 1550]
        ]
        pd.DataFrame(rows, columns=["#chr", "start", "end", "gene", *SAMPLES]).to_csv(
            folder / "genes.bed", sep="\t", index=False, na_rep="NA"
        )
        known = {"id": SAMPLES, "age": self.age, "sex": np.array(["F", "M"])[self.male]}
        pd.DataFrame(known).to_csv(folder / "known.tsv", sep="\t", index=False)


def name(gene, variant):
    return f"v{GENES.index(gene) * WINDOW + variant}"


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    study = Locale(tmp_path_factory.mktemp("locus"))
    study.cis("whole", "--interaction", "sex")
    return study


def test_each_planted_signal_is_found_with_its_kind(study):
    signals, genes = study.table("whole", "signals"), study.table("whole", "genes")
    expected = {
        "masked": {10: "mean", 20: "mean"},
        "phantom": {10: "mean", 20: "mean"},
        "beside": {6: "mean", 25: "variance"},  # 6 is nearer to the gene than its copy
        "both": {25: "mean+variance"},
        "modes": {25: "shape"},
        "over": {25: "mean"},
        "lognormal": {25: "mean"},
        "gaps": {25: "mean"},
    }
    for gene, kinds in expected.items():
        own = signals.loc[[gene]]
        found = {lead: "+".join(sorted(kind.split("+"))) for lead, kind in zip(own.ID, own.KIND, strict=True)}
        assert found == {name(gene, variant): kind for variant, kind in kinds.items()}, gene
        assert list(own.SIGNAL) == list(range(1, int(genes.SIGNALS[gene]) + 1))
    assert genes.SIGNALS["null"] == 0 and np.isnan(genes.SIGNALS["constant"])
    assert signals.DOMINANCE["over"] > 5 * abs(signals.BETA["over"])
    assert signals.set_index("ID").SD_RATIO[name("beside", 25)] == pytest.approx(1.7, abs=0.25)
    counts = json.loads((study.folder / "whole.json").read_text())["signals"]
    assert counts["total"] == len(signals)
    assert counts["threshold"] == pytest.approx(FDR * (genes.Q_VALUE <= FDR).sum() / genes.P_GENE.count())


def test_copies_share_their_signals_probability(study):
    sets, signals = study.table("whole", "sets"), study.table("whole", "signals")
    assert sets[sets.ID.isin([name("beside", 5), name("beside", 6)])].PIP.tolist() == [0.5, 0.5]
    by_signal = sets.groupby(["#GENE", "SIGNAL"], sort=False).PIP
    assert by_signal.size().tolist() == signals.SET_SIZE.tolist()
    assert by_signal.sum().between(0.95, 1.001).all()


def test_a_phantom_goes_and_a_real_change_stays(study):
    genes = study.table("whole", "genes")
    assert genes.P_SHAPE_BEFORE["phantom"] < 1e-4 and genes.P_SHAPE["phantom"] > 0.05
    assert set(genes.index[genes.Q_SHAPE <= 0.05]) == {"beside", "both", "modes", "sex"}
    assert genes.loc["beside", ["SHAPE_ID", "SHAPE_KIND"]].tolist() == [name("beside", 25), "variance"]
    tested = genes.P_SHAPE.dropna()
    assert len(tested) == len(GENES) - 1
    assert genes.Q_SHAPE.dropna().tolist() == pytest.approx(stats.false_discovery_control(tested), rel=1e-5)


def test_on_a_raw_scale_spread_that_follows_the_mean_is_labelled_and_slopes_are_joint(study):
    study.cis("raw", "-g", "lognormal", "-g", "both", "-g", "masked", transform="none")
    genes, signals = study.table("raw", "genes"), study.table("raw", "signals")
    assert genes.SHAPE_KIND[["lognormal", "both"]].tolist() == ["follows-mean", "variance"]
    assert genes.P_SHAPE["lognormal"] < 1e-3 and signals.KIND["lognormal"] == "mean"
    x = np.column_stack([*study.g["masked"][[10, 20]], np.ones(N), study.age, study.male])
    slopes, (rss,), *_ = np.linalg.lstsq(x, study.y["masked"])
    errors = np.sqrt(np.diag(np.linalg.inv(x.T @ x)) * rss / (N - 5))
    ours = signals.loc["masked"].sort_values("POS")[["BETA", "SE"]].to_numpy()
    assert ours == pytest.approx(np.column_stack([slopes, errors])[:2], rel=1e-4)


def test_an_interaction_explains_a_change_of_variance(study):
    table = study.table("whole", "interactions")
    row, g = table.loc["sex"], study.g["sex"][25]
    assert list(table.index[table.Q_VALUE <= 0.05]) == ["sex"]
    assert (name("sex", 25), "sex=M") == (row.ID, row.COVARIATE) and row.P_SHAPE_LEFT > 0.05
    x = np.column_stack([g, g * study.male, np.ones(N), study.age, study.male])
    slopes, (rss,), *_ = np.linalg.lstsq(x, stats.norm.ppf((stats.rankdata(study.y["sex"]) - 0.5) / N))
    error = np.sqrt(np.linalg.inv(x.T @ x)[1, 1] * rss / (N - 5))
    assert pytest.approx([*slopes[:2], error], rel=1e-4) == [row.BETA_G, row.BETA_GXC, row.SE_GXC]


def in_memory(genes, calls, **options):
    """Every gene has all the variants in its window."""
    options = {
        "independent": True,
        "transform": "rank-normal",
        "permutations": 300,
        "draws": 8,
        "burn_in": 20,
    } | options
    samples = SAMPLES[: calls.shape[1]]
    return mobs_cli.cis(
        pd.DataFrame(genes, samples).T,
        pd.DataFrame(calls, columns=samples),
        pd.DataFrame({"chrom": "chr1", "pos": 1550}, list(genes)),
        pd.DataFrame({"chrom": "chr1", "pos": 100 * np.arange(1, len(calls) + 1)}),
        **options,
    )


@pytest.fixture(scope="module")
def linked():
    """Haplotypes switch now and then, so that each signal has several likely causes."""
    rng = np.random.default_rng(1)
    switches = np.maximum.accumulate(np.arange(60)[:, None] * (rng.random((60, 2 * N)) < 0.06))
    alleles = np.take_along_axis(rng.random((60, 2 * N)) < 0.4, switches, 0)
    alleles[59] = alleles[25] ^ alleles[45]  # it tags where the phantom's two causes differ
    calls = alleles.reshape(60, 2, N).sum(axis=1)
    genes = {f"two{k}": 0.6 * calls[10 + k] + 0.5 * calls[18 + k] + rng.normal(size=N) for k in range(16)}
    genes["wide"] = 2 * (calls[30] == 1) + rng.normal(size=N) * 2.0 ** calls[30]
    genes["phantom"] = 2 * (calls[25] - calls[45]) + rng.normal(size=N)
    return genes, calls, in_memory(genes, calls, significant=True, write_variants=True)


def test_a_lead_is_the_likeliest_variant_and_its_slope_is_given_the_other_leads(linked):
    genes, calls, found = linked
    assert found.signals.PIP.tolist() == found.sets.groupby(["GENE", "SIGNAL"], sort=False).PIP.max().tolist()
    for gene, signals in found.signals[found.signals.GENE.str.startswith("two")].groupby("GENE"):
        leads = calls[signals.ID.astype(int)]
        x = np.column_stack([*leads, *(leads == 1)[signals.DOMINANCE.notna()], np.ones(N)])
        slopes, (rss,), *_ = np.linalg.lstsq(x, stats.norm.ppf(stats.rankdata(genes[gene]) / (N + 1)))
        errors = np.sqrt(np.diag(np.linalg.inv(x.T @ x)) * rss / (N - x.shape[1]))
        assert signals[["SLOPE", "SLOPE_SE"]].to_numpy() == pytest.approx(
            np.c_[slopes, errors][: len(leads)], rel=1e-4
        )


def test_a_variant_has_one_kind_and_a_joined_signal_keeps_both_its_effects(linked):
    genes, calls, found = linked
    tables = (found.reset_index(), found.signals, found.significant, found.variants)
    assert pd.concat(tables).groupby(["GENE", "ID"]).KIND.nunique().max() == 1
    (wide,) = found.signals[found.signals.GENE == "wide"].itertuples()
    assert (wide.ID, wide.KIND) == ("30", "variance+mean") and wide.DOMINANCE > 0.3 and wide.SD_RATIO > 1.7
    pair = found.variants.set_index(["GENE", "ID"]).loc["wide", "30"]
    assert pytest.approx([pair.BETA_VAR, pair.SE_VAR]) == [wide.BETA_VAR, wide.SE_VAR]
    plain = in_memory({"phantom": genes["phantom"]}, calls, independent=False, write_variants=True)
    assert plain.variants.KIND.str.contains("variance").any()
    assert set(found.variants.KIND[found.variants.GENE == "phantom"]) == {"mean", "none"}


def test_a_signal_alone_has_about_its_genes_p_value():
    rng = np.random.default_rng(8)
    calls = rng.binomial(2, 0.4, (WINDOW, N))
    genes = {f"over{k}": 0.4 * (calls[k] == 1) + rng.normal(size=N) for k in range(20)}
    found = in_memory(genes, calls, permutations=1000)
    ratios = found.signals.groupby("GENE").P_SIGNAL.min() / found.P_GENE[found.P_GENE > 1e-3]
    assert ratios.count() >= 5 and ratios.median() == pytest.approx(1, abs=0.45)


def test_soft_calls_use_the_dosages_and_their_uncertainty_is_no_variance_qtl():
    """A fifth of the ALT alleles' reports are a toss-up, so carriers' residuals are the wider."""
    rng = np.random.default_rng(9)
    chances = rng.choice([0, 0.5, 1], (WINDOW, 2, N), p=[0.75, 0.2, 0.05])
    true, dosages, age = (
        (rng.random(chances.shape) < chances).sum(axis=1),
        chances.sum(axis=1),
        rng.normal(size=N),
    )
    genes = {f"mean{k}": 2 * true[k] + rng.normal(size=N) for k in range(12)}
    genes["variance"] = rng.normal(size=N) * 2.0 ** true[20]
    known = pd.DataFrame({"age": age}, SAMPLES)
    found = in_memory(genes, dosages, soft_calls=True, transform="none", covariates=known, interaction="age")
    first = found.signals.groupby("GENE").first()
    assert (
        first.ID[list(genes)].tolist() == [*map(str, range(12)), "20"]
        and first.KIND["variance"] == "variance"
    )
    assert found.P_SHAPE_BEFORE.median() < 0.01 and (found.P_SHAPE < 0.001).tolist() == [
        gene == "variance" for gene in found.index
    ]
    g = dosages[int((row := found.interactions.iloc[0]).ID)]
    slopes = np.linalg.lstsq(np.c_[g * age, g, age, np.ones(N)], genes[row.GENE])[0]
    assert pytest.approx(slopes[0], rel=1e-4) == row.BETA_GXC
    slopes = np.linalg.lstsq(np.c_[dosages[0], age, np.ones(N)], genes["mean0"])[0]
    assert first.BETA["mean0"] == pytest.approx(slopes[0], rel=1e-4)


def test_several_interactions_get_the_rows_of_their_own_runs_and_too_few_samples_a_warning(linked, caplog):
    genes, calls = dict(list(linked[0].items())[:3]), linked[1]
    cell = np.array(["B", "NK", "T"])[np.arange(N) % 3]
    known = pd.DataFrame({"cell": cell, "rare": 1.0 * (np.arange(N) < 3)}, SAMPLES)
    options = {"independent": False, "covariates": known, "interaction": ["rare", "cell=B"]}
    both = in_memory(genes, calls, **options).interactions
    assert both.COVARIATE.tolist() == ["rare", "cell=B"] * 3 and both.VARIANTS[::2].tolist() == [0] * 3
    assert "in 3 genes (two0, two1, two2), --interaction rare could test no variant" in caplog.text
    coded = known.assign(cell=1.0 * (cell == "B"), nk=1.0 * (cell == "NK"))
    alone = in_memory(genes, calls, **options | {"covariates": coded, "interaction": "cell"}).interactions
    columns = ["POS", "BETA_GXC", "P_GENE", "Q_VALUE"]
    assert both[1::2][columns].to_numpy() == pytest.approx(alone[columns].to_numpy(), rel=1e-4)


def test_shards_give_the_same_bytes_and_a_merge_checks_their_loci(study):
    for shard in (1, 2):
        study.cis(f"part{shard}", "--interaction", "sex", "--shard", f"{shard}/2", "--threads", shard)
    parts = sorted(path.name for path in study.folder.glob("part*"))
    assert "part1.signals.tsv" not in parts
    mobs("merge", *parts, "-o", "merged", cwd=study.folder)
    study.same("merged", "whole")
    loci = study.folder / "part2.loci.jsonl.gz"
    loci.write_bytes(loci.read_bytes()[:-30])
    assert "part2.loci.jsonl.gz" in refusal("merge", "part1", "part2", "-o", "cut", cwd=study.folder)
    assert not list(study.folder.glob("cut*"))


def test_a_resumed_run_keeps_its_loci(study, caplog):
    path = study.folder / "calls.vcf"
    good = path.read_text()
    words = ("resumed", "--interaction", "sex", "--resume", "--chunk-size", 30)
    try:
        path.write_text(good.replace("\t20000\t", "\t19500\t"))
        assert "comes after" in study.cis(*words, run=refusal)
    finally:
        path.write_text(good)
    assert "interaction" in study.cis(*words, "--interaction", "age", run=refusal)
    with caplog.at_level("INFO", "mobs_cli"):
        study.cis(*words)
    assert (
        "resuming: 5 of 11" in caplog.text and "genes with an interaction with sex=M: 1 of 10" in caplog.text
    )
    study.same("resumed", "whole")


def test_a_group_takes_each_signal_from_the_member_that_shows_it(study):
    """Its window holds those of its members."""
    (study.folder / "groups.txt").write_text(
        "lognormal\tpair\nsex\tpair\nphantom\tthree\nbeside\tthree\nboth\tthree\n"
    )
    study.cis("groups", "--groups", "groups.txt", "-g", "pair", "-g", "three", "--interaction", "sex")
    signals, genes = study.table("groups", "signals").loc["three"], study.table("groups", "genes")
    planted = {"phantom": (10, 20), "beside": (5, 25), "both": (25,)}
    sets = study.table("groups", "sets").merge(signals[["SIGNAL", "PHENOTYPE"]], on="SIGNAL")
    assert len(signals) == 5
    assert set(zip(sets.PHENOTYPE, sets.ID, strict=True)) >= {
        (gene, name(gene, variant)) for gene, variants in planted.items() for variant in variants
    }
    assert genes.loc["pair", ["SHAPE_PHENOTYPE", "SHAPE_ID"]].tolist() == ["sex", name("sex", 25)]
    row = study.table("groups", "interactions").loc["pair"]
    assert ("sex", name("sex", 25)) == (row.PHENOTYPE, row.ID) and row.P_GENE < 1e-4 < row.P_SHAPE_LEFT


def test_among_relatives_slopes_are_those_of_generalised_least_squares(tmp_path):
    """Families of five share most of their genotypes, and a part of their noise."""
    rng, family = np.random.default_rng(5), np.arange(N) // 5
    own = rng.binomial(2, 0.4, (2, WINDOW, N))
    calls = np.where(rng.random((WINDOW, N)) < 0.7, own[0][:, family], own[1])
    kinship, age = (family[:, None] == family) * 0.8 + 0.2 * np.eye(N), rng.normal(size=N).round(3)
    y = 2 * calls[3] - calls[8] + 0.6 * calls[3] * age + 2 * rng.normal(size=N)[family] + rng.normal(size=N)
    (tmp_path / "calls.vcf").write_text(vcf_text(calls, SAMPLES))
    pd.DataFrame(kinship, SAMPLES, SAMPLES).to_csv(tmp_path / "kinship.tsv", sep="\t", index_label="id")
    pd.DataFrame({"id": SAMPLES, "age": age}).to_csv(tmp_path / "known.tsv", sep="\t", index=False)
    gene = pd.DataFrame(
        [("chr1", 1549, 1550, "gene", *y)], columns=["#chr", "start", "end", "gene", *SAMPLES]
    )
    gene.to_csv(tmp_path / "genes.bed", sep="\t", index=False)
    study = Runs(tmp_path)
    study.cis("mixed", "--kinship", "kinship.tsv", "--interaction", "age", transform="none")
    signals, product = study.table("mixed", "signals"), study.table("mixed", "interactions").loc["gene"]
    means = signals[signals.KIND.str.contains("mean")]
    assert means.ID.tolist() == ["v3", "v8"] and product.ID == "v3"

    share = mobs_cli.fit_baseline(y, covariates=age[:, None], kinship=kinship, chains=4, draws=8, burn_in=5)
    share = share.response.adjustments["heritability"]
    centre = np.eye(N) - 1 / N
    centred = centre @ kinship @ centre
    root = np.linalg.cholesky(
        np.linalg.inv(share * centred / centred.diagonal().mean() + (1 - share) * np.eye(N))
    )

    def gls(*rows):
        x = root.T @ np.column_stack([*rows, np.ones(N), age])
        slopes, (rss,), *_ = np.linalg.lstsq(x, root.T @ y)
        return np.column_stack([slopes, np.sqrt(np.diag(np.linalg.inv(x.T @ x)) * rss / (N - 4))])

    assert means[["BETA", "SE"]].to_numpy() == pytest.approx(gls(calls[3], calls[8])[:2], rel=1e-3)
    assert product[["BETA_GXC", "SE_GXC"]].tolist() == pytest.approx(
        gls(calls[3], calls[3] * age)[1], rel=1e-3
    )


def test_what_relatives_share_gives_no_further_signals_under_rank_normal():
    rng, family = np.random.default_rng(6), np.arange(N) // 10
    apart = rng.binomial(2, 0.4, (2, WINDOW, N))
    calls = np.where(rng.random((WINDOW, N)) < 0.7, apart[0][:, family], apart[1])
    genes = {
        f"gene{k}": 1.5 * calls[k] + 2 * rng.normal(size=N)[family] + rng.normal(size=N) for k in range(6)
    }
    kinship = pd.DataFrame(0.7 * (family[:, None] == family) + 0.3 * np.eye(N), SAMPLES, SAMPLES)
    assert in_memory(genes, calls).SIGNALS.sum() > 12
    assert 6 <= in_memory(genes, calls, kinship=kinship).SIGNALS.sum() <= 7


def test_python_gives_the_same_signals_and_an_outlier_leaves_no_shape(study):
    genes = {"masked": study.y["masked"], "outlier": np.r_[1e6, study.y["masked"][1:]]}
    found = in_memory(genes, study.g["masked"], transform="none", fdr=FDR)
    assert sorted(found.signals.query("GENE == 'masked'").ID) == ["10", "20"]
    assert found.P_SHAPE.min() > 0.05


def test_strata_keep_the_signals_and_can_be_the_interaction(study):
    study.cis(
        "strata", "--strata", "sex", "--interaction", "sex", "-g", "masked", "-g", "beside", "-g", "sex"
    )
    signals = study.table("strata", "signals")
    assert sorted(signals.ID["masked"]) == [name("masked", 10), name("masked", 20)]
    assert sorted(signals.KIND["beside"]) == ["mean", "variance"]
    assert study.table("strata", "interactions").P_GENE["sex"] < 1e-6


def test_stored_shards_still_merge(tmp_path):
    stored = ROOT / "tests/stored/v2/loci"
    mobs("merge", "part1", "part2", "-o", tmp_path / "study", cwd=stored)
    for kind in ("signals", "sets", "interactions"):
        then = Runs(stored).table("study", kind)
        pd.testing.assert_frame_equal(Runs(tmp_path).table("study", kind)[then.columns], then)


def signal(position, kind, p, members=()):
    lines = "".join(f"1\t{at}\tv\tA\tC\t0.5\n" for at in (position, *members))
    return SignalRow(f"1\t{position}\tv\tA\tC", kind, 1.0, 0.1, p, 0.5, 1.0, np.nan, 2.0, lines)


def test_a_threshold_takes_the_first_model_that_passes():
    means = [[signal(1, "mean", 1e-9), signal(2, "mean", 0.03)], [signal(3, "mean", 1e-7)]]
    result = LocusResult(means=means, spreads=[[signal(4, "variance", 0.01, [3])]])
    stored = LocusResult.from_json(result.to_json())
    for threshold, expected in {
        0.05: [("1", "mean"), ("4", "variance"), ("2", "mean")],
        0.02: [("3", "mean+variance")],
        0.001: [("3", "mean")],
        1e-20: [("3", "mean")],
    }.items():
        assert [(row.site.split("\t")[1], row.kind) for row in stored.signals(threshold)] == expected
    assert replace(result, means=[]).signals(0.001)[0].kind == "variance"


@pytest.mark.parametrize(
    ("typed", "complaint"),
    [
        ("Age", "did you mean age?"),
        ("height", "give one of age, lab, one"),
        ("lab", "it has 3 levels: to set one against the rest, name it (lab=a, lab=b, lab=c)"),
        ("lab=d", "give one of lab=a, lab=b, lab=c"),
        ("one", "constant, or collinear"),
    ],
)
def test_bad_names_of_covariates(typed, complaint):
    lab, names = np.arange(9) % 3, ["age", "lab=b", "lab=c", "one"]
    values = np.column_stack([np.arange(9.0), lab == 1, lab == 2, np.ones(9)])
    given = Cohort(SAMPLES[:9], values, names, reference_levels=("lab=a",))
    cohorts = (given, given.without_redundant_covariates(), "known.tsv")
    assert LocusSettings(interaction=["lab=a", "lab=c"]).resolved(*cohorts).covariates == ("lab=a", "lab=c")
    assert interaction_values(given, "lab=a").tolist() == (lab == 0).tolist()
    with pytest.raises(MobsError, match=r"^known\.tsv: --interaction") as caught:
        LocusSettings(interaction=typed).resolved(*cohorts)
    assert complaint in str(caught.value)


def test_what_cannot_be_honoured_is_refused(study):
    assert "did you mean sex?" in study.cis("bad", "--interaction", "sexx", run=refusal)
    assert "can't be used with --family" in study.cis(
        "bad", "--family", "poisson", run=refusal, transform="none"
    )
    assert not list(study.folder.glob("bad*"))


def test_the_picture_shows_the_studys_signals_and_refuses_other_flags(study):
    words = (
        "plot",
        "locus",
        "--gene",
        "phantom",
        "--result",
        "whole",
        *QUICK,
        "--fdr",
        FDR,
        "-o",
        "locus.svg",
    )
    study.run(*words)
    picture, row = (study.folder / "locus.svg").read_text(), study.table("whole", "genes").loc["phantom"]
    for text in (f"mean: {name('phantom', 10)}", f"2 mean signals removed: P_SHAPE = {row.P_SHAPE:.2g}"):
        assert text in picture
    assert f"Ringed: {name('phantom', 15)}" in picture
    assert "give the same inputs and flags" in study.run(*words, "--covariate", "age", run=refusal)


def test_the_validation_script(tmp_path):
    command = [
        sys.executable,
        ROOT / "scripts/validate_locus.py",
        "--tiny",
        "--threads",
        "1",
        "--out",
        tmp_path,
    ]
    subprocess.run([*command, "--parts", "sets"], check=True, capture_output=True)
    assert pd.read_csv(tmp_path / "sets.tsv", sep="\t").coverage.mean() > 0.7
