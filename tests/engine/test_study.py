"""`cis` and `trans` open a study, identify it and describe it in one way, from the shell or from Python."""

import tempfile

import numpy as np
import pandas as pd
import pytest
from cis_study import PLACES, SAMPLES, write_rows
from cis_study import study as study
from running import ROOT

import mobs_cli
from mobs_cli.engine.study_analysis import grouped_warnings
from mobs_cli.errors import MobsError

SHORT = {"permutations": 200, "chains": 8, "draws": 32, "burn_in": 60, "thin": 3}
FLAGS = [word for name, value in SHORT.items() for word in (f"--{name.replace('_', '-')}", value)]
OWN = {"cis": ("--window", 1000), "trans": ("--min-distance", 500, "--max-p", 0.01)}
each_command = pytest.mark.parametrize("command", OWN)


def run(study, command, prefix, *more, bed="genes.bed"):
    study.run(command, bed, "all.vcf", *OWN[command], *FLAGS, "--threads", 1, "-o", prefix, *more)


def write_bed(study, name, values, samples=SAMPLES):
    rows = [(chrom, at - 1, at, gene, *values[gene]) for gene, (chrom, at) in PLACES.items()]
    write_rows(study.folder / name, [("#chr", "start", "end", "gene", *samples), *rows])


@each_command
def test_a_sample_without_values_is_named_and_changes_nothing(study, command):
    write_bed(study, "empty.bed", {gene: [np.nan, *y[1:]] for gene, y in study.y.items()})
    write_bed(study, "fewer.bed", {gene: y[1:] for gene, y in study.y.items()}, SAMPLES[1:])
    for name in ("empty", "fewer"):
        run(study, command, name, "--expression-pcs", 1, "--transform", "rank-normal", bed=f"{name}.bed")
    assert study.read("empty.genes.tsv") == study.read("fewer.genes.tsv")
    assert study.summary("empty")["samples"]["dropped"] == {"no_values": ["0000"]}


@each_command
def test_shards_are_told_apart_by_their_values_and_not_by_their_files(study, command):
    edited = study.y | {"mean": study.y["mean"] + (np.arange(len(SAMPLES)) == 100) * 1e-9}
    write_bed(study, "edited.bed", edited)
    (study.folder / "windows.bed").write_bytes(study.read("genes.bed").replace(b"\n", b"\r\n"))
    run(study, command, "one", "--shard", "1/2")
    run(study, command, "two", "--shard", "2/2", bed="windows.bed")
    study.run("merge", "one", "two", "-o", "joined")
    run(study, command, "two", "--shard", "2/2", bed="edited.bed")
    with pytest.raises(MobsError, match="differ in expression"):
        study.run("merge", "one", "two", "-o", "joined")


def test_a_rerun_sets_older_tables_aside(study):
    run(study, "cis", "again", "--gene", "mean", "--independent", "--significant")
    run(study, "trans", "again")
    ends = sorted(path.name.removeprefix("again.") for path in study.folder.glob("again.*"))
    assert ends == [
        "genes.tsv",
        "json",
        "pairs.tsv.gz",
        "sets.tsv.old",
        "signals.tsv.old",
        "significant.tsv.gz.old",
    ]
    assert mobs_cli.load_study(study.folder / "again").signals is None


def test_a_phenotype_in_no_group_never_joins_the_group_of_its_name(study):
    write_rows(study.folder / "clash.txt", [("null", "mean"), ("constant", "mean")])
    with pytest.raises(MobsError, match=r"clash\.txt: mean is the name of a group"):
        run(study, "cis", "clash", "--groups", "clash.txt")


def test_warnings_that_differ_in_a_covariate_are_one_line():
    texts = {
        f"the covariate {name} splits ties": [f"g{at}", "both"] for at, name in enumerate(("PC1", "PC10"))
    }
    assert grouped_warnings(texts | {"it is skewed": ["g0"]}, ["PC1", "PC10", "sex=M"]) == [
        "in 3 genes (g0, both, g1), one of 2 covariates (PC1, PC10) splits ties",
        "in 1 gene (g0), it is skewed",
    ]


@pytest.mark.parametrize(
    ("command", "keywords", "table"),
    [
        ("cis", {"window": 1000, "significant": True}, "significant"),
        ("trans", {"min_distance": 500, "max_p": 0.01}, "pairs"),
    ],
)
def test_python_gives_the_shells_tables_with_all_their_digits(study, monkeypatch, command, keywords, table):
    sheet = pd.DataFrame({"age": study.age, "site": np.resize(["a", "b", "c"], len(SAMPLES))}, SAMPLES)
    sheet.to_csv(study.folder / "sheet.csv", index_label="id")
    write_rows(study.folder / "keep.txt", zip(SAMPLES[5:]))
    more = ("--significant",) * (command == "cis")
    run(study, command, "shell", "--covariates", "sheet.csv", "--samples", "keep.txt", *more)
    stored, function = mobs_cli.load_study(study.folder / "shell.genes.tsv"), getattr(mobs_cli, command)

    monkeypatch.setattr(tempfile, "TemporaryDirectory", None)
    files = (study.folder / "genes.bed", str(study.folder / "all.vcf"))
    ids = [f"v{row}" for row in range(80)]
    frames = (
        pd.DataFrame(study.y, SAMPLES).T,
        pd.DataFrame(study.calls, ids, SAMPLES),
        pd.DataFrame.from_dict(PLACES, orient="index", columns=["chrom", "pos"]),
        pd.DataFrame(study.sites, ids, ["chrom", "pos"]).assign(ref="A", alt="C"),
    )
    for inputs, covariates in ((files, study.folder / "sheet.csv"), (files, sheet), (frames, sheet)):
        found = function(*inputs, covariates=covariates, samples=SAMPLES[5:], **keywords, **SHORT)
        pd.testing.assert_frame_equal(pd.DataFrame(found), pd.DataFrame(stored), rtol=1e-5, atol=0)
        pairs, expected = getattr(found, table), getattr(stored, table)
        pd.testing.assert_frame_equal(pairs, expected, rtol=1e-5, atol=0)
        assert len(pairs) > 1 and (pairs.BETA != expected.BETA).all()
        assert found.BETA["mean"] != stored.BETA["mean"] and found.summary["genes"] == stored.summary["genes"]


def test_load_study_names_what_is_not_a_finished_study(study):
    stored = ROOT / "tests/stored/v2"
    for path, message in (("absent", "no such file"), ("cis1", "mobs merge"), ("part1.tsv", "mobs screen")):
        with pytest.raises(MobsError, match=message):
            mobs_cli.load_study(stored / path)
