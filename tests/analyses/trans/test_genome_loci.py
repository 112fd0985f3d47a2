"""`trans --independent` finds planted loci in a cross, leaves phantoms, and always gives one answer."""

import os
import threading
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from crosses import by_sample, gametes, marker_frames
from scipy.stats import norm
from trans_study import PLANTED, QUICK, command

import mobs_cli
from mobs_cli.analyses.trans.independent import SearchRun
from mobs_cli.analyses.trans.signals import GeneSignals
from mobs_cli.errors import MobsError

SAMPLES, CONTIGS, MARKERS, SPACING = 400, 6, 20, 25_000
HUB, SEXED, PARTNER, NOISY = 10, 37, 50, 110
"""These rows are on contigs 1, 2, 3 and 6."""
OTHERS = [28, 65, 77, 90]
TABLES = (".genes.tsv", ".pairs.tsv.gz", ".signals.tsv", ".sets.tsv", ".interactions.tsv")
FAST = {"chains": 2, "draws": 8, "burn_in": 20, "thin": 2, "permutations": 100, "max_p": 1e-30}


class Cross:
    def __init__(self, folder):
        rng = np.random.default_rng(21)
        self.folder, self.calls = folder, gametes(rng, SAMPLES, CONTIGS, MARKERS, 0.05)
        self.calls[MARKERS : 2 * MARKERS] &= gametes(rng, SAMPLES, 1, MARKERS, 0.05)  # a rarer allele
        x, noise, sex = 2.0 * self.calls - 1, rng.standard_normal((9, SAMPLES)), rng.integers(2, size=SAMPLES)
        background = np.array([0.9, 0.7, -0.7, 0.6]) @ x[OTHERS]
        traits = {
            "pair": background + x[PARTNER] * (1 + 0.7 * x[HUB]) + noise[0],
            "noisy": np.where(
                np.arange(SAMPLES) % 10, background + noise[1] * 2.0 ** self.calls[NOISY], np.nan
            ),
            "both": 0.8 * x[NOISY] + noise[2] * 2.5 ** self.calls[NOISY],
            "by_sex": 3 * self.calls[SEXED] * (2 * sex - 1) + noise[3],
            "exponentiated": np.exp((background + noise[4]) / 2),
            "skewed": background + noise[5] ** 2,
            "null": noise[6],
            "constant": np.ones(SAMPLES),
        }
        self.traits, self.covariates = by_sample(traits).round(5), by_sample({"sex": sex}).T
        self.genotypes, self.markers = marker_frames(self.calls, CONTIGS, SPACING)
        for name in ("traits", "genotypes", "markers", "covariates"):
            getattr(self, name).to_csv(folder / f"{name}.tsv", sep="\t", na_rep="NA", index_label="id")

    def run(self, prefix, *flags, genotypes=None):
        traits, calls, markers, covariates = (
            self.folder / f"{name}.tsv" for name in ("traits", "genotypes", "markers", "covariates")
        )
        inputs = (traits, genotypes or calls, "--variant-positions", markers, "--covariates", covariates)
        command(
            "trans",
            *inputs,
            "--interaction",
            "sex",
            *QUICK,
            "--max-p",
            1e-12,
            "--threads",
            1,
            "-o",
            prefix,
            *flags,
        )
        return prefix


def content(prefix):
    return [Path(f"{prefix}{end}").read_bytes() for end in TABLES]


def spreads(study):
    return study.signals[study.signals.KIND != "mean"].set_index("GENE")


def near(marker, row):
    return abs(int(marker[1:]) - row) <= 2


@pytest.fixture(scope="module")
def cross(tmp_path_factory):
    return Cross(tmp_path_factory.mktemp("cross"))


@pytest.fixture(scope="module")
def prefix(cross):
    return cross.run(cross.folder / "whole")


@pytest.fixture(scope="module")
def found(prefix):
    return mobs_cli.load_study(prefix)


def test_planted_changes_of_variance_are_found_and_the_scale_makes_none(found):
    signals, planted = spreads(found), {"pair": HUB, "noisy": NOISY, "both": NOISY, "by_sex": SEXED}
    assert set(signals.index) == set(found.index[found.Q_SHAPE <= 0.05]) == set(planted)
    assert all(
        near(found.SHAPE_ID[gene], row) and near(signals.ID[gene], row) for gene, row in planted.items()
    )
    assert set(signals.KIND["both"].split("+")) == {"mean", "variance"}
    assert abs(signals.BETA_VAR["noisy"] - np.log(2)) < 3 * signals.SE_VAR["noisy"] < 0.3
    assert found.SIGNALS["null"] == 0 and np.isnan(found.SIGNALS["constant"])
    assert found.SIGNALS.sum() == len(found.signals)


def test_the_partner_is_named_with_its_share_and_noisier_carriers_have_none(found):
    pair, noisy = (spreads(found).loc[gene] for gene in ("pair", "noisy"))
    assert f"m{PARTNER}" == pair.PARTNER_ID and pair.P_PARTNER < 1e-6 and pair.EXPLAINED > 0.7
    assert noisy.P_PARTNER > 0.05 and noisy.EXPLAINED < 0.3 and noisy.PARTNER_CHROM != noisy.CHROM


def test_mean_signals_are_the_planted_loci_with_the_slopes_of_one_regression(cross, found):
    signals = found.signals.query("GENE == 'exponentiated'")
    sets = found.sets.query("GENE == 'exponentiated'").groupby("SIGNAL")
    assert sorted(row for _, one in sets for row in OTHERS if f"m{row}" in set(one.ID)) == OTHERS
    assert len(signals) == len(OTHERS) and (sets.PIP.sum() >= 0.95).all()
    y = norm.ppf(cross.traits.loc["exponentiated"].rank() / (SAMPLES + 1))
    design = np.column_stack([cross.genotypes.loc[signals.ID].T, cross.covariates, np.ones(SAMPLES)])
    np.testing.assert_allclose(signals.SLOPE, np.linalg.lstsq(design, y)[0][: len(signals)], rtol=1e-4)


def test_an_interaction_with_a_covariate_explains_its_change_of_variance(found):
    rows = found.interactions.set_index("GENE")
    assert list(rows.index[rows.Q_VALUE <= 0.05]) == ["by_sex"] and near(rows.ID["by_sex"], SEXED)
    assert rows.P_SHAPE_LEFT["by_sex"] > 0.01 > 1e-6 > max(found.P_SHAPE["by_sex"], rows.P_SHAPE_LEFT["both"])


def test_a_variant_has_one_kind_and_the_log_one_count(cross, tmp_path, caplog):
    caplog.set_level("INFO", "mobs_cli")
    inputs = cross.traits, cross.genotypes, None, cross.markers
    alone = mobs_cli.trans(*inputs, min_distance=0, **FAST | {"max_p": 1e-9})
    study = mobs_cli.trans(*inputs, independent=True, **FAST | {"max_p": 1e-9})
    rows = pd.concat([study.reset_index(), study.pairs, study.signals])
    assert rows.groupby(["GENE", "ID"]).KIND.nunique().max() == 1
    assert alone.pairs.ID.equals(study.pairs.ID) and not alone.pairs.KIND.equals(study.pairs.KIND)
    assert f"the scale explain: {len(spreads(study))}," in caplog.text


def test_a_change_of_spread_far_from_any_such_signal_leaves_the_kind():
    signals = GeneSignals(kinds={"1\t500\ta\tA\tC": "mean+shape"}, spreads=[("1", 500)])
    sites = (f"{place}\tA\tC" for place in ("1\t500\ta", "1\t590\tb", "1\t700\tc", "2\t500\td"))
    kinds = [signals.kind(site, "variance+mean", reach=100) for site in sites]
    assert kinds == ["mean+shape", "variance+mean", "mean", "mean"]
    assert signals.kind("2\t500\td\tA\tC", "shape", reach=100) == "none"


def test_shards_threads_chunks_and_pipes_change_no_byte(cross, prefix, tmp_path):
    parts = [cross.run(tmp_path / f"part{number}", "--shard", f"{number}/3") for number in (1, 2, 3)]
    command("merge", *sorted(tmp_path.glob("part*")), "-o", tmp_path / "merged")
    os.mkfifo(pipe := tmp_path / "pipe.tsv")
    threading.Thread(
        target=pipe.write_bytes, args=[(cross.folder / "genotypes.tsv").read_bytes()], daemon=True
    ).start()
    cross.run(tmp_path / "piped", "--threads", 2, "--chunk-size", 17, genotypes=pipe)
    assert content(tmp_path / "merged") == content(tmp_path / "piped") == content(prefix)
    Path(f"{parts[1]}.search.bin").write_bytes(b"")
    with pytest.raises(MobsError, match=r"part2\.search\.bin"):
        command("merge", *parts, "-o", tmp_path / "damaged")


def test_a_resumed_run_keeps_the_loci_that_it_had_found(cross, prefix, tmp_path, monkeypatch):
    def fail(*_):
        raise MobsError("stopped")

    with monkeypatch.context() as patch, pytest.raises(MobsError, match="stopped"):
        patch.setattr(SearchRun, "_fill_shapes", fail)
        cross.run(tmp_path / "resumed", "--resume")
    monkeypatch.setattr(SearchRun, "_find_loci", fail)
    assert content(cross.run(tmp_path / "resumed", "--resume")) == content(prefix)


@pytest.mark.parametrize("option", ["soft_calls", "kinship"])
def test_soft_calls_and_kinship_find_the_same_loci(cross, option):
    genotypes, rng = cross.genotypes, np.random.default_rng(0)
    if option == "soft_calls":
        genotypes = (
            (genotypes - rng.uniform(0, 0.2, genotypes.shape)).abs().mask(rng.random(genotypes.shape) < 0.01)
        )
    value = option == "soft_calls" or cross.genotypes.sub(cross.genotypes.mean(axis=1), axis=0).cov()
    traits = cross.traits.loc[["pair", "noisy", "exponentiated"]]
    signals = spreads(
        mobs_cli.trans(traits, genotypes, None, cross.markers, independent=True, **FAST, **{option: value})
    )
    assert set(signals.index) == {"pair", "noisy"} and near(signals.ID["pair"], HUB)
    assert near(signals.PARTNER_ID["pair"], PARTNER) and near(signals.ID["noisy"], NOISY)


def test_a_merge_has_the_kinship_and_strata_of_its_shards(cross, tmp_path):
    cross.genotypes.sub(cross.genotypes.mean(axis=1), axis=0).cov().to_csv(tmp_path / "kinship.tsv", sep="\t")
    flags = ("--kinship", tmp_path / "kinship.tsv", "--strata", "sex", "--gene", "pair", "--gene", "noisy")
    command("merge", cross.run(tmp_path / "lone", *flags, "--shard", "1/1"), "-o", tmp_path / "merged")
    assert content(tmp_path / "merged") == content(tmp_path / "lone")
    assert len(spreads(mobs_cli.load_study(tmp_path / "merged"))) == 2


def test_in_a_cohort_each_kind_is_found_and_a_cis_eqtl_is_no_signal(study, tmp_path):
    study.run(tmp_path / "cohort", "--independent")
    signals = mobs_cli.load_study(tmp_path / "cohort").signals.query("P_SIGNAL < 0.005").set_index("GENE")
    kinds = {"mean": "mean", "dominance": "mean", "variance": "variance", "shape": "shape", "gaps": "mean"}
    assert signals.KIND.to_dict() == kinds and len(signals) == len(kinds)
    assert signals.ID.to_dict() == {gene: f"v{1200 + PLANTED[gene]}" for gene in kinds}
    assert signals.DOMINANCE.dropna().index.tolist() == ["dominance"] and signals.SET_SIZE["mean"] == 2


def test_linkage_beyond_the_distance_is_warned_of_and_makes_no_signal(cross, caplog):
    noise = np.random.default_rng(1).standard_normal(SAMPLES)
    genes = by_sample({"gene": 2 * cross.calls[HUB] + noise})
    inputs = genes, cross.genotypes, cross.markers.iloc[[HUB]].set_axis(["gene"]), cross.markers
    study = mobs_cli.trans(*inputs, min_distance=2 * SPACING, independent=True, **FAST)
    assert study.Q_VALUE["gene"] < 1e-6 and study.SIGNALS["gene"] == 0
    assert "stay linked beyond --min-distance 50,000" in caplog.text
    caplog.clear()
    assert mobs_cli.trans(*inputs, **FAST).Q_VALUE["gene"] > 0.05 and "linked" not in caplog.text


def test_a_contig_with_two_names_is_warned_of(cross, caplog):
    places = pd.DataFrame({"chr": ["1", "Z"], "pos": 1}, ["both", "null"])
    mobs_cli.trans(cross.traits.loc[places.index], cross.genotypes, places, cross.markers, **FAST)
    assert (
        "no variant is on the genes' contigs Z, and no gene is on the variants' contigs 2, 3" in caplog.text
    )


def test_positions_are_needed_of_the_variants_and_of_genes_with_a_distance(cross):
    with pytest.raises(MobsError, match="--independent must know which are linked"):
        mobs_cli.trans(cross.traits, cross.genotypes, independent=True)
    with pytest.raises(MobsError, match="no gene has a position"):
        mobs_cli.trans(cross.traits, cross.genotypes, None, cross.markers, independent=True, min_distance=9)


def test_the_pictures_show_the_scans_and_the_groups(cross, prefix, found):
    _, variance = mobs_cli.plot.genome(prefix, "pair").axes
    background, threshold = variance.lines[2].get_ydata(), variance.lines[4].get_ydata()[0]
    assert (
        near(f"m{background.argmax()}", HUB)
        and background.max() > threshold > background[MARKERS * 5 :].max()
    )
    row, (alone, together) = spreads(found).loc["pair"], mobs_cli.plot.signal(prefix, "pair").axes
    sizes = pd.crosstab(*cross.genotypes.loc[[row.ID, row.PARTNER_ID]].to_numpy())
    dots = [
        [len(line.get_xdata()) for line in axes.lines if line.get_marker() == "."]
        for axes in (alone, together)
    ]
    assert dots == [sizes.sum(axis=1).tolist(), sizes.T.to_numpy().ravel().tolist()]
    with pytest.raises(MobsError, match="no signal of variance or shape"):
        mobs_cli.plot.signal(prefix, "null")
