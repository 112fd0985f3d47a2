"""--soft-calls and --knots, from files and from arrays to results and pictures."""

import subprocess

import numpy as np
import pandas as pd
import pytest
from click import UsageError
from click.testing import CliRunner
from genotype_files import declaring, record
from scipy import stats
from small_study import needs, summary, table

from mobs_cli import MobsError, fit_baseline, load_baseline, screen
from mobs_cli.cli.main import mobs
from mobs_cli.plots import variant as variant_plot
from mobs_cli.plots.response import ResponseView
from mobs_cli.plots.variant import KnotFit
from mobs_cli.simulate.genome import allele_chances, genotype_chances

QUICK = {"chains": 4, "draws": 32, "burn_in": 100, "thin": 5}
KAPPA = (0.97, 0.01, 0.01, 0.01)
GIVEN = ("--kappa", "0.97,0.01,0.01,0.01", "--exact")
N, ROWS, PLANTED = 150, 60, 7
NUMBERS = ["N0", "N1", "N2", "P_NULL", "LOG10_BF", "BETA", "SE", "P_LINEAR"]


def run(*words):
    """In this process, which is many times quicker. An error is raised."""
    threads = ("--threads", 1) if words[0] in ("screen", "fit-prior", "cis", "trans") else ()
    words = list(map(str, [*words, *threads]))
    CliRunner().invoke(mobs, words, catch_exceptions=False, standalone_mode=False)


def screened(folder, predictors, *flags, name="result.tsv"):
    run("screen", folder / "y.npz", folder / predictors, *flags, "-o", folder / name)
    return table((folder / name).read_text()).set_index("ID")


def write_imputed(path, chances, keys):
    """From (variants, haplotypes) chances of ALT with two decimals, NaN where a sample is missing."""

    def cell(one, other, gp):
        texts = {"GT": f"{one:.0f}|{other:.0f}", "DS": f"{one + other:.2f}", "HDS": f"{one:g},{other:g}"}
        texts["GP"] = ",".join(f"{abs(value):.4f}" for value in gp)
        absent = {"GT": "./."}
        return ":".join(absent.get(key, ".") if np.isnan(one) else texts[key] for key in keys.split(":"))

    rows = zip(chances[:, ::2], chances[:, 1::2], genotype_chances(chances), strict=True)
    lines = [
        record(list(map(cell, *row)), 100 * place + 1, keys=keys, name=f"v{place}")
        for place, row in enumerate(rows)
    ]
    path.write_text(declaring(keys, SAMPLES) + "".join(lines))


SAMPLES = [f"S{index}" for index in range(N)]


class Imputed:
    """Every third variant is certain, and every fifth has missing samples."""

    def __init__(self, folder):
        rng = np.random.default_rng(0)
        alleles = rng.random((ROWS, 2 * N)) < rng.uniform(0.1, 0.6, (ROWS, 1))
        self.folder, self.chances = folder, allele_chances(alleles, 0.6, rng).round(2)
        self.chances[::3] = alleles[::3]
        self.chances[::5, 10:18] = np.nan
        self.dosages = self.chances[:, ::2] + self.chances[:, 1::2]
        self.age = rng.normal(size=N).round(3)
        effect = 1.5 * alleles[PLANTED].reshape(N, 2).sum(axis=1)
        self.y = (effect + self.age / 2 + rng.normal(size=N)).round(4)
        write_imputed(folder / "imputed.vcf", self.chances, "GT:DS:HDS:GP")
        traits = pd.DataFrame({"y": self.y, "age": self.age}, pd.Index(SAMPLES, name="#IID"))
        traits[["y"]].to_csv(folder / "y.tsv", sep="\t")
        traits[["age"]].to_csv(folder / "age.tsv", sep="\t")
        rows = [["#chr", "start", "end", "gene", *SAMPLES], ["chr1", "999", "1000", "y", *map(str, self.y)]]
        (folder / "y.bed").write_text("".join("\t".join(row) + "\n" for row in rows))
        self.baseline = fit_baseline(self.y, covariates=self.age, samples=SAMPLES, **QUICK)
        self.baseline.save(folder / "y.npz")

    def least_squares(self, row):
        """BETA and SE on the samples that have a dosage."""
        known = ~np.isnan(self.dosages[row])
        design = np.column_stack([self.dosages[row], np.ones(N), self.age])[known]
        beta, squares, *_ = np.linalg.lstsq(design, self.y[known])
        return beta[0], np.sqrt(squares[0] / (known.sum() - 3) * np.linalg.inv(design.T @ design)[0, 0])


@pytest.fixture(scope="module")
def imputed(tmp_path_factory):
    return Imputed(tmp_path_factory.mktemp("imputed"))


@pytest.mark.parametrize("field", ["GP", "HDS", "DS"])
def test_each_field_gives_least_squares_on_dosages_and_the_numbers_of_arrays(imputed, field):
    found = screened(imputed.folder, "imputed.vcf", "--soft-calls", "--field", field, *GIVEN)
    wanted = [imputed.least_squares(row) for row in range(ROWS)]
    np.testing.assert_allclose(found[["BETA", "SE"]], wanted, rtol=1e-4, atol=1e-6)
    array = imputed.dosages if field == "DS" else genotype_chances(imputed.chances)
    in_memory = screen(imputed.baseline, array, soft_calls=True, kappa=KAPPA, exact=True)
    np.testing.assert_allclose(found[NUMBERS], in_memory[NUMBERS], rtol=0.01, atol=0.01)
    assert found.LOG10_BF.idxmax() == f"v{PLANTED}"


@needs("plink2")
def test_the_linear_test_is_plink2s(imputed):
    flags = "--vcf imputed.vcf dosage=DS --pheno y.tsv --covar age.tsv --glm omit-ref hide-covar --out peer"
    subprocess.run(["plink2", *flags.split()], cwd=imputed.folder, check=True, capture_output=True)
    wanted = pd.read_csv(imputed.folder / "peer.y.glm.linear", sep="\t")
    found = screened(imputed.folder, "imputed.vcf", "--soft-calls", *GIVEN)
    np.testing.assert_allclose(found[["BETA", "SE"]], wanted[["BETA", "SE"]], rtol=1e-4, atol=2e-5)
    np.testing.assert_allclose(np.log(found.P_LINEAR), np.log(wanted.P), rtol=1e-4, atol=2e-4)


def test_certain_calls_give_the_same_bytes_as_without_the_flag(imputed):
    write_imputed(imputed.folder / "certain.vcf", imputed.chances.round(), "GT:DS:GP")
    for name, flags in (("soft.tsv", ["--soft-calls"]), ("hard.tsv", [])):
        screened(imputed.folder, "certain.vcf", *flags, "--permutations", 2, name=name)
    soft, hard = imputed.folder / "soft.tsv", imputed.folder / "hard.tsv"
    assert soft.read_bytes() == hard.read_bytes()
    assert summary(soft)["permutations"] == summary(hard)["permutations"]
    soft, hard = (screened(imputed.folder, "imputed.vcf", *flags, *GIVEN) for flags in (["--soft-calls"], []))
    assert soft[::3].equals(hard[::3]) and (soft.LOG10_BF != hard.LOG10_BF).sum() == ROWS * 2 // 3


def test_allele_filters_count_dosages(imputed):
    frequency = np.nanmean(imputed.dosages, axis=1) / 2
    found = screened(imputed.folder, "imputed.vcf", "--soft-calls", "--min-maf", 0.251, *GIVEN)
    assert list(found.index) == [f"v{row}" for row in np.flatnonzero(np.abs(frequency - 0.5) <= 0.249)]


@pytest.mark.parametrize("command", ["cis", "trans"])
def test_a_study_reports_the_linear_test_of_screen(imputed, command):
    folder, more = imputed.folder, ["--min-distance", 0] * (command == "trans")
    inputs = (folder / "y.bed", folder / "imputed.vcf", "--covariates", folder / "age.tsv", "--soft-calls")
    fit = ("--chains", 4, "--draws", 32, "--burn-in", 100, "--thin", 5, "--transform", "rank-normal")
    run(command, *inputs, *more, *fit, "--permutations", 100, "-o", folder / command)
    name = "cis.genes.tsv" if command == "cis" else "trans.pairs.tsv.gz"
    lead = pd.read_csv(folder / name, sep="\t").set_index("ID").loc[f"v{PLANTED}"]
    ranks = fit_baseline(imputed.y, covariates=imputed.age, transform="rank-normal", **QUICK)
    wanted = screen(ranks, imputed.dosages[[PLANTED]], soft_calls=True, kappa=KAPPA)
    np.testing.assert_allclose(lead[NUMBERS[-3:]].astype(float), wanted[NUMBERS[-3:]].loc[0], rtol=1e-3)


class Measured:
    """Rows 0 to 39 are measurements, of which the first has a U shape. Genotypes and labels follow."""

    def __init__(self, folder):
        rng = np.random.default_rng(1)
        self.folder, self.x = folder, rng.normal(size=(40, N)).round(4)
        self.y = self.x[0] ** 2 + rng.normal(size=N)
        self.x[1, :9], self.x[2], self.x[3] = np.nan, np.maximum(self.x[2], 0), rng.integers(18, 90, N)
        self.calls = rng.binomial(2, 0.3, (10, N))
        levels = np.vstack([self.calls.astype(object), rng.choice(["a", "b", "c", "d", "e"], N)])
        frame = pd.DataFrame(np.vstack([self.x.astype(object), levels]), columns=SAMPLES).add_prefix("p", 0)
        frame.to_csv(folder / "all.tsv", sep="\t", index_label="id", na_rep="NA")
        frame[40:].to_csv(folder / "levels.tsv", sep="\t", index_label="id")
        self.baseline = fit_baseline(self.y, samples=SAMPLES, **QUICK)
        self.baseline.save(folder / "y.npz")


@pytest.fixture(scope="module")
def measured(tmp_path_factory):
    return Measured(tmp_path_factory.mktemp("measured"))


def test_a_table_may_mix_measurements_and_levels(measured):
    found = screened(measured.folder, "all.tsv", "--knots", 4, *GIVEN)
    assert found.LOG10_BF.idxmax() == "p0" and found.P_NULL["p0"] < 0.05
    assert found[40:].equals(screened(measured.folder, "levels.tsv", *GIVEN))
    for x, row in zip(measured.x, found.itertuples(), strict=False):
        fit = stats.linregress(x[~np.isnan(x)], measured.y[~np.isnan(x)])
        assert pytest.approx((fit.slope, fit.pvalue), rel=1e-3, abs=1e-5) == (row.BETA, row.P_LINEAR)
        assert sum(map(int, row.COUNTS.split(","))) == np.isfinite(x).sum()
    array = np.vstack([measured.x, measured.calls])
    in_memory = screen(measured.baseline, array, knots=4, kappa=KAPPA, exact=True)
    np.testing.assert_allclose(found[NUMBERS][:50], in_memory[NUMBERS], rtol=1e-4)


def test_knots_leave_an_arrays_code_for_missing_alone(measured):
    calls = measured.calls[:3].copy()
    calls[0, :4], calls[1, :4], calls[2, :40:2], calls[2, 1:40:2] = -1, -9, -1, -2
    found = screen(measured.baseline, calls, knots=3, kappa=KAPPA, exact=True)
    assert found[:2].equals(screen(measured.baseline, calls[:2], kappa=KAPPA, exact=True))
    assert found.BETA[2] == pytest.approx(stats.linregress(calls[2], measured.y).slope, rel=1e-4)


@pytest.mark.parametrize("effect", [lambda x, e: 0.6 * x**2 + e, lambda x, e: e * np.exp(0.6 * x)])
def test_a_u_and_a_fan_lead_1000_others_by_more_than_slices_do(effect):
    rng = np.random.default_rng(2)
    x = rng.normal(size=(1001, 300))
    baseline = fit_baseline(effect(x[0], rng.normal(size=300)), **QUICK)
    smooth = screen(baseline, x, knots=4)
    sliced = screen(baseline, x.argsort(axis=1).argsort(axis=1) // 75)
    lead, sliced_lead = (found.LOG10_BF[0] - found.LOG10_BF[1:].max() for found in (smooth, sliced))
    assert lead > max(sliced_lead, 2) and smooth.P_NULL[1:].min() > 0.05


@pytest.mark.parametrize(
    ("study", "file", "flags"),
    [("imputed", "imputed.vcf", ["--soft-calls"]), ("measured", "all.tsv", ["--knots", 4])],
)
def test_shards_and_chunks_change_no_byte_and_a_prior_must_match(request, study, file, flags):
    folder = request.getfixturevalue(study).folder
    inputs, shuffles = (folder / "y.npz", folder / file), ("--permutations", 3)
    screened(folder, file, *flags, *shuffles, name="whole.tsv")
    priors = [folder / f"prior{index}.npz" for index in (1, 2)]
    for index, prior in enumerate(priors, 1):
        run("fit-prior", *inputs, *flags, "--shard", f"{index}/2", "-o", prior)
    for index in (1, 2):
        shard = ("--shard", f"{index}/2", "--chunk-size", 7, "--prior", *priors)
        screened(folder, file, *flags, *shuffles, *shard, name=f"part{index}.tsv")
    run("merge", folder / "part1.tsv", folder / "part2.tsv", "-o", folder / "merged.tsv")
    assert (folder / "merged.tsv").read_bytes() == (folder / "whole.tsv").read_bytes()
    whole = summary(folder / "whole.tsv")
    assert summary(folder / "merged.tsv")["permutations"] == whole["permutations"]
    assert max(whole["permutations"]["maxima"]) < whole["best"]["LOG10_BF"] - 2
    with pytest.raises(MobsError, match=f"made with {flags[0]}"):
        run("screen", *inputs, *["--knots", 3] * (study == "measured"), "--prior", *priors)


def test_flags_that_do_not_fit_are_refused(imputed, measured):
    with pytest.raises(MobsError, match=r"line 2: .* --knots"):
        screened(measured.folder, "all.tsv")
    with pytest.raises(MobsError, match="--knots is for tables"):
        screened(imputed.folder, "imputed.vcf", "--knots", 4)
    with pytest.raises(MobsError, match=r"line 2: .* is not a genotype"):
        screened(measured.folder, "all.tsv", "--soft-calls")
    with pytest.raises(UsageError, match="give one of them"):
        screened(measured.folder, "all.tsv", "--knots", 4, "--soft-calls")


@pytest.mark.parametrize(
    ("array", "keywords", "message"),
    [
        (np.full((1, N), 0.5), {}, "soft_calls=True for dosages or knots="),
        (np.full((1, N), 2.5), {"soft_calls": True}, "from 0 to 2"),
        (np.full((1, N, 3), 0.5), {"soft_calls": True}, "sum to 1"),
        (np.ones((1, N, 3)), {}, "third axis"),
        (np.full((1, N), np.inf), {"knots": 3}, "infinite"),
        (np.ones((1, N)), {"knots": 1}, "from 2 to"),
        (np.ones((1, N)), {"knots": 3, "soft_calls": True}, "one of them"),
    ],
)
def test_arrays_that_do_not_fit_are_refused(measured, array, keywords, message):
    with pytest.raises(MobsError, match=message):
        screen(measured.baseline, array, **keywords)


@pytest.mark.parametrize(
    ("study", "file", "name", "flags"),
    [
        ("imputed", "imputed.vcf", f"v{PLANTED}", ["--soft-calls", "--field", "DS"]),
        ("measured", "all.tsv", "p0", ["--knots", 5]),
    ],
)
def test_a_plot_shows_the_numbers_of_its_screen(request, monkeypatch, study, file, name, flags):
    folder, shown = request.getfixturevalue(study).folder, []
    wanted = screened(folder, file, *flags, "--exact").loc[name]
    monkeypatch.setattr(variant_plot, "_probabilities", lambda axes, rows, prior: shown.append(rows))
    plot = ("plot", "variant", folder / "y.npz", folder / file, name, "--result", folder / "result.tsv")
    run(*plot, "-o", folder / "plot.svg")
    found = (shown[0].log10_bf[0], shown[0].probabilities[0, 0], shown[0].linear[0, 0])
    assert found == pytest.approx((wanted.LOG10_BF, wanted.P_NULL, wanted.BETA), rel=1e-4)
    with pytest.raises(MobsError, match="not screened with --knots 3"):
        run(*plot, "--knots", 3, "-o", folder / "other.svg")


def test_the_fit_along_a_predictor_follows_the_u(measured):
    view = ResponseView(load_baseline(measured.folder / "y.npz"))
    fit = KnotFit(view, measured.x[0], 4, np.full(len(view.draws), 3))
    wanted = np.quantile(measured.x[0], stats.norm.cdf(np.linspace(-1.645, 1.645, 4)))
    np.testing.assert_allclose(fit.knots, wanted, atol=0.1)
    places, (low, median, high) = fit.quantiles([0.05, 0.5, 0.95])
    assert min(high[0], high[-1]) > high[len(high) // 2] + 0.5
    assert min(median[0], median[-1]) > median[len(median) // 2]
    inside = (np.interp(measured.x[0], places, low) < measured.y) & (
        measured.y < np.interp(measured.x[0], places, high)
    )
    assert 0.85 < inside.mean() < 0.97


def test_many_knots_give_no_false_hits():
    rng = np.random.default_rng(5)
    y, x = rng.normal(size=100), rng.normal(size=(1000, 100))
    result = screen(fit_baseline(y, **QUICK), np.vstack([x, y + 0.1 * x[0]]), knots=20)
    assert result.attrs["kappa"][0] > 0.9 and result.P_NULL[:1000].min() > 0.5
    assert result.LOG10_BF.idxmax() == 1000
