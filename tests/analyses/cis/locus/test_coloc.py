"""The lbf table and `mobs coloc`, on a study with known causes."""

import itertools
import subprocess

import numpy as np
import pandas as pd
import pytest
from running import ROOT
from scipy import stats
from scipy.special import softmax
from small_study import needs, vcf_text

import mobs_cli
from mobs_cli.cli.main import mobs as group
from mobs_cli.errors import MobsError
from mobs_cli.stats.coloc import ColocPriors, hypothesis_probabilities, wakefield_log_factors

N, WINDOW = 400, 30
SAMPLES = [f"s{number}" for number in range(N)]
GENES = ("second", "variance", "unlinked", "null")
GWAS_CAUSES = (20, 50, 85, 100)
OPTIONS = {
    "window": 1460,
    "transform": "rank-normal",
    "permutations": 200,
    "fdr": 0.02,
    "draws": 16,
    "burn_in": 20,
}


def mobs(*words):
    group.main(list(map(str, words)), standalone_mode=False)


class Study:
    """Each window's variants 10 and 20 are linked, and are the causes of its gene."""

    def __init__(self, folder):
        rng, self.folder, self.prefix = np.random.default_rng(4), folder, folder / "study"
        alleles = rng.random((len(GENES), WINDOW, 2, N)) < 0.4
        alleles[:, 20] = np.where(rng.random((len(GENES), 2, N)) < 0.4, alleles[:, 10], alleles[:, 20])
        g, e = alleles.sum(axis=2), rng.normal(size=(len(GENES), N))
        y = np.array(
            [g[0, 10] + 0.6 * g[0, 20] + e[0], g[1, 10] + e[1] * 1.7 ** g[1, 20], g[2, 10] + e[2], e[3]]
        )
        calls, anchors = g.reshape(-1, N), 100 * WINDOW * np.arange(len(GENES)) + 1550
        (folder / "calls.vcf").write_text(vcf_text(calls, SAMPLES))
        places = pd.DataFrame({"#chr": "chr1", "start": anchors - 1, "end": anchors, "gene": GENES})
        places.join(pd.DataFrame(y, columns=SAMPLES)).to_csv(folder / "genes.bed", sep="\t", index=False)
        self.cis(self.prefix, "--independent", "--sumstats")

        z = 4.5 * np.corrcoef(calls)[:, GWAS_CAUSES].sum(axis=1) + 0.3 * rng.normal(size=len(calls))
        positions, swapped = 100 * np.arange(1, len(calls) + 1), rng.random(len(calls)) < 0.5
        z[[20, 50]] += 2
        columns = {"chromosome": 1, "base_pair_location": positions, "beta": z / 50, "standard_error": 1 / 50}
        columns |= {"effect_allele": np.where(swapped, "A", "C"), "other_allele": np.where(swapped, "C", "A")}
        self.gwas = pd.DataFrame(columns | {"variant_id": [f"chr1_{at}_A_C" for at in positions]})

    def cis(self, prefix, *more):
        flags = [word for name, value in OPTIONS.items() for word in (f"--{name.replace('_', '-')}", value)]
        mobs(
            "cis",
            self.folder / "genes.bed",
            self.folder / "calls.vcf",
            *flags,
            "--threads",
            1,
            "-o",
            prefix,
            *more,
        )

    def saved(self, gwas):
        gwas.to_csv(path := self.folder / "gwas.tsv", sep="\t", index=False)
        return path

    def coloc(self, gwas, **options):
        return mobs_cli.coloc(self.prefix, self.saved(gwas), **options)


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    return Study(tmp_path_factory.mktemp("coloc"))


def test_the_probabilities_are_sums_over_every_pair_of_causes():
    rng, priors = np.random.default_rng(1), ColocPriors(0.01, 0.02, 0.003)
    gene, trait = np.exp(2 * rng.normal(size=(2, 7)))
    apart = sum(gene[i] * trait[j] for i, j in itertools.permutations(range(7), 2))
    odds = np.array([1, 0.01 * gene.sum(), 0.02 * trait.sum(), 0.0002 * apart, 0.003 * gene @ trait])
    assert hypothesis_probabilities(np.log(gene), np.log(trait), priors) == pytest.approx(odds / odds.sum())
    assert hypothesis_probabilities(np.array([900.0]), np.array([800.0]), priors).tolist() == [0, 0, 0, 0, 1]
    ratio = stats.norm.pdf(0.3, 0, np.hypot(0.1, 0.2)) / stats.norm.pdf(0.3, 0, 0.1)
    assert wakefield_log_factors(np.array(3.0), np.array(0.1), 0.2) == pytest.approx(np.log(ratio))


def test_the_bayes_factors_give_the_sets_probabilities_and_shards_give_their_bytes(study):
    found = mobs_cli.load_study(study.prefix)
    lbf = pd.read_csv(study.folder / "study.lbf.tsv.gz", sep="\t")
    assert lbf.molecular_trait_id.value_counts().to_dict() == dict.fromkeys(GENES[:3], WINDOW)
    assert lbf.iloc[0, :5].tolist() == ["second", "chr1:90-3010", "chr1_100_A_C", "chr1", 100]
    assert set(lbf.variant) <= set(found.sumstats.variant) and not lbf.lbf_variable3.any()
    for (gene, number), members in found.sets.groupby(["GENE", "SIGNAL"]):
        factors = lbf[lbf.molecular_trait_id == gene].set_index("position")[f"lbf_variable{number}"]
        assert pd.Series(softmax(factors), factors.index)[members.POS].tolist() == pytest.approx(
            members.PIP, abs=1e-3
        )
    for shard in (1, 2):
        study.cis(study.folder / f"part{shard}", "--independent", "--sumstats", "--shard", f"{shard}/2")
    mobs("merge", study.folder / "part1", study.folder / "part2", "-o", study.folder / "merged")
    assert (study.folder / "merged.lbf.tsv.gz").read_bytes() == (
        study.folder / "study.lbf.tsv.gz"
    ).read_bytes()


def test_a_second_signal_and_a_variance_signal_colocalise_and_no_other(study):
    mobs("coloc", f"{study.prefix}.signals.tsv", study.saved(study.gwas), "-o", study.folder / "out.tsv.gz")
    table = pd.read_csv(study.folder / "out.tsv.gz", sep="\t")
    shared = table[table.PP4 > 0.2]
    assert shared[["#GENE", "KIND", "VARIANT"]].to_numpy().tolist() == [
        ["second", "mean", "chr1_2100_A_C"],
        ["variance", "variance", "chr1_5100_A_C"],
    ]
    assert shared.PP4.min() > 0.95 and len(table) == 5 and set(table.VARIANTS) == {WINDOW}
    inputs = (study.folder / "genes.bed", study.folder / "calls.vcf")
    in_memory = mobs_cli.cis(*inputs, independent=True, sumstats=True, **OPTIONS)
    shuffled = study.saved(pd.concat([study.gwas, study.gwas[:9]]).sample(frac=1, random_state=1))
    assert mobs_cli.coloc(in_memory, shuffled).PP4.tolist() == pytest.approx(table.PP4, rel=1e-5)


@needs("Rscript")
def test_it_equals_r(study):
    if subprocess.run(["Rscript", "-e", "library(coloc)"], capture_output=True).returncode:
        pytest.skip("needs R's coloc")
    ours = study.coloc(study.gwas.assign(beta=study.gwas.beta / 2)).filter(regex=r"^PP\d").to_numpy()
    files = (study.prefix, study.folder / "gwas.tsv", study.folder / "r.tsv")
    subprocess.run(["Rscript", ROOT / "scripts/locus_validation/coloc.R", *files], check=True)
    assert pd.read_csv(files[2], sep="\t").filter(like="PP.H").to_numpy() == pytest.approx(ours, abs=1e-6)


def test_the_traits_unit_changes_nothing_if_the_sample_size_is_known(study):
    gwas = study.gwas.assign(n=5000, effect_allele_frequency=0.5)
    scaled = gwas.assign(beta=30 * gwas.beta, standard_error=30 * gwas.standard_error)
    pd.testing.assert_frame_equal(study.coloc(scaled), study.coloc(study.gwas))


def test_a_cause_that_is_missing_or_ambiguous_shows_in_the_coverage(study, caplog):
    """One cause has other alleles, one has two estimates, and a whole window is absent."""
    gwas = pd.concat([study.gwas[:60], study.gwas[50:51].assign(beta=0)], ignore_index=True)
    gwas.loc[20, "other_allele"] = "T"
    table = study.coloc(gwas)
    assert table.VARIANTS.tolist() == [29, 29, 29, 29, 0] and table.PP4.isna().tolist() == [False] * 4 + [
        True
    ]
    assert (table.COVERED < 0.1).sum() == 3 and table.GWAS_COVERED[0] < 0.01
    mobs("coloc", study.prefix, study.saved(gwas), "-o", path := study.folder / "gaps.tsv")
    positions = [line.split("\t")[10] for line in path.read_text().splitlines()[1:]]
    assert positions == [f"{position:.0f}" for position in table.POS]
    assert "don't trust their rows: second 1, second 2" in caplog.text


@pytest.mark.parametrize(
    ("change", "complaint"),
    [
        (
            lambda t: t.assign(base_pair_location=t.base_pair_location + 37),
            "0.0% of positions match.*another genome build",
        ),
        (lambda t: t.assign(effect_allele="T"), "have the same alleles.*another genome build"),
        (lambda t: t.assign(chromosome=2), "no estimate in any window"),
        (lambda t: pd.concat([t, t.assign(beta=0.5)]), "several estimates for each variant"),
    ],
)
def test_a_gwas_that_does_not_fit_is_refused_and_leaves_no_file(study, change, complaint):
    with pytest.raises(MobsError, match=complaint):
        mobs("coloc", study.prefix, study.saved(change(study.gwas)), "-o", study.folder / "refused.tsv")
    assert not list(study.folder.glob("*refused*"))


def test_a_study_that_lacks_what_it_needs_is_refused(study):
    gwas = study.saved(study.gwas)
    study.cis(study.folder / "plain", "--independent", "--gene", "second")
    with pytest.raises(MobsError, match="--independent --sumstats"):
        mobs_cli.coloc(study.folder / "plain", gwas)
    with pytest.raises(MobsError, match="also an input"):
        mobs("coloc", study.prefix, gwas, "-o", f"{study.prefix}.signals.tsv")
    with pytest.raises(MobsError, match="--p12 no larger"):
        mobs_cli.coloc(study.prefix, gwas, p12=0.01)
