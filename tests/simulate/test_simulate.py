"""`mobs simulate`, read back by other people's tools."""

import gzip
import shutil
import subprocess
import tracemalloc

import cyvcf2
import numpy as np
import pandas as pd
import pytest
from running import mobs, refusal
from scipy import stats

import mobs_cli
from mobs_cli.simulate import run as simulate
from mobs_cli.simulate.genome import Genome


def read_study(folder):
    vcf = cyvcf2.VCF(str(folder / "genotypes.vcf.gz"), gts012=True)
    records = {r.ID: ((r.CHROM, str(r.POS), r.REF, r.ALT[0]), r.gt_types.copy()) for r in vcf}
    calls = pd.DataFrame(np.array([row for _, row in records.values()]), list(records), vcf.samples)
    bed = pd.read_csv(folder / "expression.bed", sep="\t", index_col="gene_id")
    truth = pd.read_csv(folder / "truth.tsv", sep="\t", dtype=str)
    return {name: site for name, (site, _) in records.items()}, calls, bed, truth


def run(folder, *args):
    mobs("simulate", "-o", folder, *args)
    return read_study(folder)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("simulate") / "new" / "demo"


@pytest.fixture(scope="module")
def demo(folder):
    return run(folder)


def test_truth_names_real_variants_beside_their_genes(demo, folder):
    sites, calls, bed, truth = demo
    assert calls.shape == (20_000, 462)
    assert list(bed.index) == list(truth.GENE) == ["mean", "variance", "shape", "none"]
    covariates = pd.read_csv(folder / "covariates.tsv", sep="\t", index_col=0)
    assert list(bed.columns[3:]) == list(calls.columns) == list(covariates.columns)
    for row in truth[:3].itertuples():
        assert sites[row.ID] == (row.CHROM, row.POS, row.REF, row.ALT)
        assert bed.loc[row.GENE, "#chr"] == row.CHROM
        assert abs(bed.loc[row.GENE, "end"] - int(row.POS)) < 10_000


@pytest.mark.parametrize("gene", ["mean", "variance", "shape", "none"])
def test_mobs_finds_each_effect_and_regression_only_the_mean(demo, gene):
    _, calls, bed, truth = demo
    y, planted = bed.loc[gene, calls.columns].astype(float), truth.set_index("GENE").ID[gene]
    table = mobs_cli.screen(mobs_cli.fit_baseline(y, chains=4, draws=16, burn_in=300, thin=10), calls)
    assert (table.P_LINEAR.min() < 0.05 / len(table)) == (gene == "mean")
    if gene == "none":
        assert table.P_NULL.min() > 0.05
    else:
        assert table.P_NULL.idxmin() == table.LOG10_BF.idxmax() == planted
        assert table.P_NULL[planted] < 1e-4


def test_linkage_is_local_and_genotypes_are_in_equilibrium(demo):
    calls = demo[1].to_numpy()
    scores = stats.zscore(calls, axis=1)
    near, far = (np.mean((scores[:-gap] * scores[gap:]).mean(axis=1) ** 2) for gap in (1, 200))
    assert near > 0.1
    assert far == pytest.approx(1 / 462, rel=0.2)
    frequency = calls.mean(axis=1) / 2
    assert (calls == 1).mean() == pytest.approx(np.mean(2 * frequency * (1 - frequency)), rel=0.01)


@pytest.mark.skipif(not all(map(shutil.which, ("bcftools", "tabix", "plink2"))), reason="needs the peers")
def test_bcftools_tabix_and_plink2_read_it_without_complaint(demo, folder, tmp_path):
    def peer(*args):
        done = subprocess.run(args, cwd=tmp_path, capture_output=True, text=True, check=True)
        assert not done.stderr
        return done.stdout

    sites, calls, _, _ = demo
    shutil.copy(folder / "genotypes.vcf.gz", tmp_path / "g.vcf.gz")
    peer("tabix", "-p", "vcf", "g.vcf.gz")
    wanted = [name for name, site in sites.items() if site[0] == "chr3" and int(site[1]) <= 90_000]
    assert peer("bcftools", "query", "-r", "chr3:1-90000", "-f", "%ID ", "g.vcf.gz").split() == wanted
    peer("plink2", "--vcf", "g.vcf.gz", "--freq", "counts", "--threads", "1", "--memory", "700")
    assert pd.read_csv(tmp_path / "plink2.acount", sep="\t").ALT_CTS.tolist() == calls.sum(axis=1).tolist()


def test_rare_spectrum_is_mostly_rare_polymorphic_and_not_copied(tmp_path):
    calls = run(tmp_path, "--spectrum", "rare", "--variants", 12_000)[1].to_numpy()
    minor = np.minimum(calls.sum(axis=1), 924 - calls.sum(axis=1))
    assert minor.min() == 1
    assert 0.4 < np.mean(minor < 0.005 * 924) < 0.6
    assert 0.1 < np.mean(minor > 0.05 * 924) < 0.25
    assert len({row.tobytes() for row in calls[minor > 10]}) > 0.99 * np.sum(minor > 10)


def test_bytes_depend_on_the_seed_and_not_on_threads(tmp_path):
    def contents(*args):
        mobs("simulate", "-o", tmp_path, "--variants", 11_000, "--samples", 250, *args)
        assert sorted(path.name for path in tmp_path.iterdir()) == sorted(simulate.FILES)
        return [(tmp_path / name).read_bytes() for name in simulate.FILES]

    first = contents("--threads", 1)
    assert contents("--threads", 3) == first
    assert not set(contents("--seed", 2)) & set(first)


def test_paper_model_files_follow_the_model(tmp_path):
    _, calls, bed, truth = run(tmp_path, "--model", 2)
    assert calls.shape == (2000, 200) and calls.to_numpy().max() == 1
    noise = bed.loc["y", calls.columns].astype(float) - 1 - [2, 1, -2, 1, -2] @ calls.loc[truth.ID]
    assert stats.kstest(noise, "norm").pvalue > 0.001
    assert np.sum((np.corrcoef(calls) > 0.35).sum(axis=1) > 300) == 600


@pytest.mark.parametrize("model", ["demo", *"123456"])
def test_the_smallest_study_is_whole(tmp_path, model):
    simulate.simulate(simulate.Simulation(model, 10, 10, "common", 1), str(tmp_path))
    sites, calls, bed, truth = read_study(tmp_path)
    assert calls.shape == (10, 10) and np.isfinite(bed[calls.columns]).all(axis=None)
    assert set(truth.ID) <= {*sites, "."}


@pytest.mark.parametrize("variants", [110_001, 38_000_000, 2_000_000_000])
def test_large_genomes_fill_22_chromosomes_that_tabix_can_index(variants):
    genome, rng = Genome(variants), np.random.default_rng(0)
    chunks = list(genome.chunks(variants // 50))
    assert [chunk.start for chunk in chunks] + [variants] == [0] + [chunk.stop for chunk in chunks]
    ends = [(genome.draw_sites(chunk[:1], rng)[0], genome.draw_sites(chunk[-1:], rng)[0]) for chunk in chunks]
    assert all(first.chrom == last.chrom and first.pos <= last.pos < 2**29 for first, last in ends)
    assert {first.chrom for first, _ in ends} == {f"chr{number}" for number in range(1, 23)}


def test_memory_does_not_grow_with_the_variants(tmp_path):
    def peak(variants):
        tracemalloc.start()
        simulate.simulate(simulate.Simulation("demo", 2000, variants, "rare", 1), str(tmp_path))
        size = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return size

    assert peak(15_000) < 1.1 * peak(1500)


def test_refusals_write_nothing(tmp_path):
    assert "--spectrum" in refusal("simulate", "-o", tmp_path / "new", "--model", 1, "--spectrum", "rare")
    (tmp_path / "file").touch()
    assert "cannot make this folder" in refusal("simulate", "-o", tmp_path / "file")
    assert [path.name for path in tmp_path.iterdir()] == ["file"]


def test_a_failed_run_leaves_the_older_study(tmp_path):
    mobs("simulate", "-o", tmp_path, "--variants", 20)
    (tmp_path / "truth.tsv").unlink()
    (tmp_path / "truth.tsv").mkdir()
    assert "truth.tsv" in refusal("simulate", "-o", tmp_path, "--variants", 30)
    assert gzip.decompress((tmp_path / "genotypes.vcf.gz").read_bytes()).count(b"\nchr1\t") == 20
    assert sorted(path.name for path in tmp_path.iterdir()) == sorted(simulate.FILES)
