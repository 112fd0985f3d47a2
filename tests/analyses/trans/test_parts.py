"""Threads, chunks, shards and interruptions change no byte of a `trans` run."""

import gzip
import shutil

import click
import pytest
from small_study import vcf_text
from trans_study import FIRST, Result, command, write_genes

from mobs_cli.analyses.trans.scan import TransScan
from mobs_cli.errors import MobsError
from mobs_cli.stats.association import prefilter

LINEAR = ("--tests", "linear")


@pytest.fixture(scope="module")
def parts(study):
    return [study.run(study.folder / f"part{i}", "--shard", f"{i}/3").prefix for i in (1, 2, 3)]


def test_threads_and_chunks(study, whole, tmp_path):
    assert study.run(tmp_path / "r", "--threads", 2, "--chunk-size", 37).content() == whole.content()


def test_merged_shards_are_the_whole_run(study, whole, parts, tmp_path):
    assert Result(parts[0]).genes.P_GENE.isna().all()
    assert sum(Result(part).summary["variants"]["used"] > 0 for part in parts) > 1
    for names in (parts[::-1], study.folder.glob("part*"), study.folder.glob("part*.pairs.tsv.gz")):
        command("merge", *names, "-o", tmp_path / "m")
        assert Result(tmp_path / "m").content() == whole.content()


def test_merge_refuses_bad_parts(study, whole, parts, tmp_path):
    for end in (".genes.tsv", ".pairs.tsv.gz", ".json"):
        shutil.copy(f"{parts[2]}{end}", tmp_path / f"cut{end}")
    (tmp_path / "cut.pairs.tsv.gz").write_bytes(gzip.compress(b"#CHROM\n"))
    shutil.copy(f"{parts[2]}.genes.tsv", tmp_path / "bare.genes.tsv")
    other = study.run(tmp_path / "other", "--shard", "3/3", "--max-p", 1e-6).prefix
    for more, message in [
        ([], "lacks shard 3/3"),
        ([parts[2], parts[2]], "repeated"),
        ([other], "differ in max_p"),
        ([tmp_path / "cut"], "not the file that its summary describes"),
        ([tmp_path / "bare"], "unfinished"),
    ]:
        with pytest.raises(MobsError, match=message):
            command("merge", *parts[:2], *more, "-o", tmp_path / "m")
    with pytest.raises(MobsError, match="also an input"):
        command("merge", *parts, "-o", parts[0])
    with pytest.raises(MobsError, match="not the summary of a shard"):
        command("merge", whole.prefix, "-o", tmp_path / "m")
    with pytest.raises(click.UsageError, match="need -o PREFIX"):
        command("merge", *parts)
    assert not list(tmp_path.glob("m.*"))


@pytest.fixture
def searched(monkeypatch):
    """The number of variants in each chunk that is tested."""
    sizes, search = [], TransScan._search

    def counted(self, variants, used, *more):
        sizes.append(len(used))
        return search(self, variants, used, *more)

    monkeypatch.setattr(TransScan, "_search", counted)
    return sizes


def test_resume_after_a_bad_record_is_repaired(study, linear, tmp_path, searched):
    text, vcf, prefix = vcf_text(study.calls, study.samples, FIRST), tmp_path / "g.vcf", tmp_path / "r"
    flags = (*LINEAR, "--resume", "--chunk-size", 100)
    vcf.write_text(text.replace("v1780\tA\tC\t.\t.\t.\tGT\t", "v1780\tA\tC\t.\t.\t.\tGT\tx"))
    with pytest.raises(MobsError, match=r"g\.vcf"):
        study.run(prefix, *flags, genotypes=vcf)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["g.vcf", "r.checkpoint"]

    vcf.write_text(text.replace("\tv1205\t", "\tother\t"))
    genes = write_genes(tmp_path / "g.bed", study.genes | {"null0": study.genes["null1"]}, study.samples)
    for more, inputs, message in [
        ((), {}, "g.vcf: not what the interrupted run read"),
        (("--max-p", 0.1), {}, "its run had max_p 1e-05"),
        (("--covariate", "age"), {}, r"covariates.tsv \(covariates\)"),
        ((), {"expression": genes}, r"g.bed \(expression\)"),
    ]:
        with pytest.raises(MobsError, match=message):
            study.run(prefix, *flags, *more, genotypes=vcf, **inputs)

    vcf.write_text(text)
    searched.clear()
    result = study.run(prefix, *flags, "--chunk-size", 70, genotypes=vcf)
    assert (
        result.content()[:2] == linear.content()[:2]
        and result.summary["variants"] == linear.summary["variants"]
    )
    assert 0 < sum(searched) < 200 and not (tmp_path / "r.checkpoint").exists()


def test_resume_after_a_kill_that_tears_the_last_record(study, whole, tmp_path, monkeypatch, searched):
    search, checkpoint = TransScan._search, tmp_path / "r.checkpoint"

    def killed(*arguments):
        if len(searched) == 4:
            raise SystemExit
        return search(*arguments)

    with monkeypatch.context() as patch, pytest.raises(SystemExit):
        patch.setattr(TransScan, "_search", killed)
        study.run(tmp_path / "r", "--resume", "--chunk-size", 100)
    checkpoint.write_bytes(checkpoint.read_bytes()[:-3])
    first, searched[:] = searched[:3], []
    assert study.run(tmp_path / "r", "--resume").content() == whole.content()
    assert sum(first) + sum(searched) == whole.summary["variants"]["used"]


@pytest.mark.parametrize("distance", [0, 10_000])
def test_the_prefilter_changes_nothing(study, tmp_path, monkeypatch, distance):
    """It is used here at any bar, as it would be after many more variants."""
    flags = ("--min-distance", distance, "--chunk-size", 150)
    expected = study.run(tmp_path / "r", *flags).content()
    monkeypatch.setattr(prefilter, "LOWEST_USEFUL_Z", -100)
    assert study.run(tmp_path / "r", *flags).content() == expected
