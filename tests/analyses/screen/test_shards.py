import gzip
import json
import shutil

import pytest
from running import mobs, refusal
from small_study import summary, write_vcf

FLAGS = ("--permutations", 3, "--threads", 1)


@pytest.fixture(scope="module")
def finished(small_study, tmp_path_factory):
    folder, inputs = tmp_path_factory.mktemp("shards"), (small_study.baseline, small_study.vcf)
    for index in (1, 2, 3):
        mobs("fit-prior", *inputs, "--shard", f"{index}/3", "-o", f"prior{index}.npz", cwd=folder)
    for index in (1, 2, 3):
        flags = ("--shard", f"{index}/3", "--prior", *folder.glob("prior*.npz"), *FLAGS)
        mobs("screen", *inputs, *flags, "-o", f"part{index}.tsv.gz", cwd=folder)
    return folder


@pytest.fixture
def folder(finished, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(finished, tmp_path / "run"))
    return tmp_path / "run"


def test_shards_together_equal_the_single_run(small_study, folder):
    mobs("screen", small_study.baseline, small_study.vcf, *FLAGS, "-o", "single.tsv")
    mobs("merge", "part3.tsv.gz", "part1.tsv.gz", "part2.tsv.gz", "-o", "merged.tsv")
    mobs("merge", *folder.glob("part*"), "-o", "merged.tsv.gz")
    single = (folder / "single.tsv").read_bytes()
    assert (
        (folder / "merged.tsv").read_bytes()
        == single
        == gzip.decompress((folder / "merged.tsv.gz").read_bytes())
    )
    assert summary("merged.tsv") | {"command": ""} == summary("single.tsv") | {"command": ""}
    assert all(summary(f"part{index}.tsv.gz")["variants"]["used"] for index in (1, 2, 3))


def test_vcf_shards_merge_under_one_header(small_study, folder):
    run = ("screen", small_study.baseline, small_study.vcf, "--kappa", "0.97,0.01,0.01,0.01", "-O", "vcf")
    mobs(*run, "--shard", "1/2", "-o", "a")
    mobs(*run, "--shard", "2/2", "-o", "b", "--no-header")
    mobs("merge", "b", "a", "-o", "both.vcf.gz")
    assert gzip.decompress((folder / "both.vcf.gz").read_bytes()).decode() == mobs(*run).stdout


def test_priors_of_chromosomes_pool_too(small_study, folder):
    parts = [("--region", name) for name in ("chr1", "chr2")]
    for region in parts:
        mobs("fit-prior", small_study.baseline, small_study.vcf, *region, "-o", f"{region[1]}.npz")
    run = ("screen", small_study.baseline, small_study.vcf, "--prior", "chr1.npz", "--prior", "chr2.npz")
    found = mobs(*run, *parts[0]).stdout + mobs(*run, *parts[1], "--no-header").stdout
    assert found == small_study.result.read_text()


def test_merge_refuses_bad_sets_of_parts(small_study, folder):
    def refused(*parts):
        line = refusal("merge", *parts, "-o", "merged.tsv")
        assert not list(folder.glob("*merged*"))
        return line

    one, two, three = (f"part{index}.tsv.gz" for index in (1, 2, 3))
    assert "lacks shard 2/3" in refused(one, three)
    assert "repeated" in refused(one, two, two, three)
    assert "no such part" in refused(one, two, "part9.tsv.gz")
    other = write_vcf(folder / "other.vcf.gz", small_study.calls[::-1], small_study.samples)
    priors = ("--prior", *folder.glob("prior*.npz"))
    mobs("screen", small_study.baseline, other, "--shard", "2/3", *priors, *FLAGS, "-o", "foreign.tsv.gz")
    assert "differ in genotypes" in refused(one, "foreign.tsv.gz", three)
    (folder / two).write_bytes((folder / two).read_bytes()[:-40])
    assert f"{two}: it is not the file" in refused(one, two, three)
    (folder / f"{two}.json").write_text(json.dumps(summary(two))[:100])
    assert "not a whole summary" in refused(one, two, three)
    (folder / f"{two}.json").unlink()
    assert "unfinished" in refused(one, two, three)


def test_screen_refuses_bad_sets_of_priors(small_study, folder):
    inputs, all_three = (small_study.baseline, small_study.vcf), ("prior1.npz", "prior2.npz", "prior3.npz")
    assert "lacks shard 3/3" in refusal("screen", *inputs, "--prior", *all_three[:2])
    assert "repeats" in refusal("screen", *inputs, "--prior", *all_three, "--prior", "prior2.npz")
    assert "--min-mac 0, not 3" in refusal("screen", *inputs, "--prior", *all_three, "--min-mac", 3)
    assert "not a mobs prior" in refusal("screen", *inputs, "--prior", small_study.baseline)
    mobs("fit-prior", *inputs, "-o", "whole.npz")
    assert "repeats" in refusal("screen", *inputs, "--prior", *all_three, "whole.npz")
    refitted = small_study.fit("mean", folder / "refitted.npz", "--seed", 9)
    assert "another baseline" in refusal("screen", refitted, small_study.vcf, "--prior", "whole.npz")
    assert mobs("screen", *inputs, "--shard", "1/3", check=False).returncode == 2
