"""Several samples of one donor."""

import numpy as np
import pandas as pd
import pytest
import validate_donors
from running import mobs

import mobs_cli
from mobs_cli.analyses.fit_baseline import FitJob, fit_files
from mobs_cli.engine.baseline.fit import FitSettings
from mobs_cli.engine.cohort_files import CohortFiles
from mobs_cli.stats.null.kinship import Kinship
from mobs_cli.stats.null.model import NullModel
from mobs_cli.stats.settings import Hyperparameters, Schedule

RNG = np.random.default_rng(8)
DONOR = np.repeat(np.arange(60), [1, 3, 6] * 20)
NAMES, SAMPLES = [f"d{i}" for i in range(60)], [f"s{i}" for i in range(len(DONOR))]
MAP = pd.Series(np.take(NAMES, DONOR), SAMPLES)
KINSHIP = pd.DataFrame(np.eye(60), NAMES, NAMES)
CALLS = pd.DataFrame(RNG.binomial(2, 0.3, (300, 60)), [f"v{i}" for i in range(300)], NAMES)


def noisy_donors(rng, genes):
    level, log_sd = rng.normal(size=(2, genes, 60))[..., DONOR]
    return level + rng.normal(size=level.shape) * np.exp(0.6 * log_sd)


GENES = pd.DataFrame(noisy_donors(RNG, 2), ["a", "b"], SAMPLES)


@pytest.mark.parametrize("transform", ["none", "rank-normal"])
def test_noisy_donors_inflate_no_test(transform):
    """With whitening alone, the scores of the squares have a variance of about 2."""
    rng = np.random.default_rng(9)
    null = NullModel(np.empty((len(DONOR), 0)), transform, kinship=Kinship(np.eye(60)[np.ix_(DONOR, DONOR)]))
    y = np.array([null.adjust(values, rng).y for values in noisy_donors(rng, 40)])
    for feature in (y, y**2):
        scores = np.corrcoef(feature, CALLS.values[:, DONOR])[:40, 40:] * np.sqrt(len(DONOR))
        assert 0.85 < np.mean(scores**2) < 1.15


@pytest.mark.parametrize(
    ("analysis", "flags"), [(mobs_cli.cis, {"chains": 2, "draws": 8}), (mobs_cli.trans, {})]
)
def test_a_map_equals_genotypes_and_kinship_repeated_by_hand(analysis, flags):
    places = pd.DataFrame({"chrom": "1", "pos": [1, 2 * 10**7]}, GENES.index)
    variants = pd.DataFrame({"chrom": "1", "pos": 10**5 * np.arange(1, 301)}, CALLS.index)
    flags = {"transform": "rank-normal", "permutations": 100, **flags}
    mapped = analysis(GENES, CALLS, places, variants, kinship=KINSHIP, sample_map=MAP, **flags)
    calls, kinship = CALLS[MAP].set_axis(SAMPLES, axis=1), KINSHIP.loc[MAP, MAP].to_numpy()
    by_hand = analysis(GENES, calls, places, variants, kinship=kinship, **flags)
    assert mapped.P_GENE.notna().all() and mapped.summary["samples"]["used"] == len(SAMPLES)
    pd.testing.assert_frame_equal(mapped[["ID", "P_GENE", "BETA"]], by_hand[["ID", "P_GENE", "BETA"]])


def test_a_stored_baseline_keeps_every_sample(tmp_path):
    genes, calls, stored = (str(tmp_path / name) for name in ("genes.csv", "calls.csv", "baseline.npz"))
    GENES.to_csv(genes, index_label="gene")
    CALLS.iloc[:20, :0:-1].to_csv(calls, index_label="snp")
    job = FitJob(genes, ("a",), CohortFiles(kinship=KINSHIP, sample_map=MAP))
    fit_files(job, FitSettings(Hyperparameters(), Schedule(2, 4, 2, 1), 1), stored)
    baseline = mobs_cli.load_baseline(stored)
    assert baseline.samples == MAP.tolist()
    by_name, in_order = (mobs_cli.screen(baseline, g) for g in (CALLS[:20], CALLS[:20][MAP].to_numpy()))
    assert by_name.LOG10_BF.tolist() == in_order.LOG10_BF.tolist()
    assert (len(SAMPLES) == by_name.N0 + by_name.N1 + by_name.N2).all()
    mobs("screen", stored, calls, "--threads", 1, "-o", tmp_path / "out.tsv")
    shell = pd.read_csv(tmp_path / "out.tsv", sep="\t")
    assert shell.BETA.tolist() == pytest.approx(
        mobs_cli.screen(baseline, CALLS.iloc[:20, 1:]).BETA.tolist(), 1e-4
    )


def test_the_validation_script_runs(tmp_path, monkeypatch):
    monkeypatch.setattr("sys.argv", ["validate_donors.py", "--tiny", "--out", str(tmp_path)])
    with pytest.raises(SystemExit) as ended:
        validate_donors.main()
    assert ended.value.code is None
    assert pd.read_csv(tmp_path / "null.tsv", sep="\t")["screen hits"].tolist() == [0, 0]
