"""Counts, typed columns and long tables as users give them: read alike from files and frames, or refused."""

import re
import shlex

import click
import numpy as np
import pandas as pd
import pytest
from family_twins import BRIEFEST
from running import ROOT

from mobs_cli import MobsError, fit_baseline, load_baseline, screen
from mobs_cli.cli.main import mobs as group
from mobs_cli.stats.null.model import NullModel

BRIEFLY = "--chains 2 --draws 4 --burn-in 5 --thin 1"
KINDS = ("curve", "graph", "landmarks")
COUNTS = "counts/expression.bed -g low --family negative-binomial"
MIXED = "mixed/traits.tsv --family mixed"


def run(command):
    """In this process, as starting one takes longer than these commands do."""
    group.main(shlex.split(command), "mobs", standalone_mode=False)


def fit(arguments):
    run(f"fit-baseline {arguments} {BRIEFLY} -o fitted.npz")
    return load_baseline("fitted.npz")


def read(path, **options):
    return pd.read_csv(path, sep="\t", **options)


@pytest.fixture(scope="module")
def studies(tmp_path_factory):
    folder = tmp_path_factory.mktemp("forms")
    for model in ("counts", "mixed", *KINDS):
        run(f"simulate --model {model} --samples 60 --variants 40 --threads 1 -o {folder / model}")
    names = read(folder / "mixed" / "traits.tsv")["sample"]
    pd.DataFrame(np.eye(60), names, names).to_csv(folder / "kinship.tsv", sep="\t")
    return folder


@pytest.fixture(autouse=True)
def in_the_studies(studies, monkeypatch):
    monkeypatch.chdir(studies)


@pytest.mark.parametrize("form", ["counts", "mixed", *KINDS])
def test_files_and_frames_give_one_baseline_which_is_stored_whole(form):
    covariates = read(f"{form}/covariates.tsv", index_col=0).T
    if form == "counts":
        flags, y = (
            f"{COUNTS} --size-factors counts/size_factors.tsv",
            read("counts/expression.bed").iloc[0, 4:],
        )
        sizes = read("counts/size_factors.tsv", index_col=0).size_factor
        arguments = {"family": "negative-binomial", "size_factors": sizes, "gene": "low"}
    elif form == "mixed":
        y, arguments = read("mixed/traits.tsv", index_col=0), {"family": "mixed"}
        flags = f"{MIXED} -g {' -g '.join(y)}"
    else:
        flags, y = f"{form}/{form}.tsv --object {form}", read(f"{form}/{form}.tsv")
        arguments = {"object": form, "gene": form}
    stored = fit(f"{flags} --covariates {form}/covariates.tsv")
    direct = fit_baseline(y, covariates=covariates, **arguments, **BRIEFEST)
    calls = np.random.default_rng(1).integers(3, size=(10, 60))
    pd.testing.assert_frame_equal(screen(stored, calls), screen(direct, calls), rtol=1e-4)
    assert [column.kind for column in stored.response.columns] == direct.family().kinds


@pytest.mark.parametrize(
    ("values", "declared", "kind"),
    [
        ([0.5, 1, 2, 7], None, "continuous"),
        ([0, 1, 2, 7], None, "count"),
        ([0.5, 1, 2, 7], "count", "count"),
        ([1, 2], None, "binary"),
        ([True, False], None, "binary"),
        (["case", "control", None], None, "binary"),
        ([1, 2, 3], None, "label"),
        ([0, 1, 2, 7], "label", "label"),
        (range(160, 180), None, "continuous"),
    ],
)
def test_a_columns_type_is_detected_or_declared(values, declared, kind):
    y, types = {"trait": [*values] * 10}, {"trait": declared} if declared else None
    assert fit_baseline(y, family="mixed", types=types, **BRIEFEST).response.columns[0].kind == kind


def test_fits_of_the_same_counts_are_told_apart():
    """Or shards that were screened with and without covariates could be merged."""
    flags = ["", "--seed 2", "--covariates counts/covariates.tsv", "--size-factors counts/size_factors.tsv"]
    assert len({fit(f"{COUNTS} -k 1 {more}").fingerprint() for more in flags * 2}) == len(flags)


def with_cell(table, row, column, value):
    table.iloc[row, table.columns.get_loc(column)] = value
    return table


@pytest.mark.parametrize(
    ("form", "spoil", "flags", "message"),
    [
        (
            "mixed",
            lambda t: with_cell(t, 4, "protein", "high"),
            "-g protein",
            "sample S05: .high. is not a number",
        ),
        (
            "mixed",
            lambda t: with_cell(t, 4, "disease", "maybe"),
            "-g disease --type disease=binary",
            "S05.*third value",
        ),
        ("mixed", lambda t: with_cell(t, 4, "disease", "Yes"), "-g disease", "differ only in case"),
        (
            "mixed",
            lambda t: with_cell(t, 4, "relapses", "-1"),
            "-g relapses --type relapses=count",
            "S05: -1 is not a count",
        ),
        ("mixed", lambda t: t.assign(disease="no"), "-g disease -g protein", "disease is constant"),
        (
            "curve",
            lambda t: t[(t["sample"] != "S05") | (t.groupby("sample").cumcount() < 2)],
            "",
            "S05 has values at 2 times",
        ),
        ("curve", lambda t: with_cell(t, 4, "time", "noon"), "", "line 6.*noon"),
        ("curve", lambda t: t.assign(value="1"), "", "the same curve"),
        ("curve", lambda t: t.drop(columns="time"), "", "sample time value"),
        ("graph", lambda t: t.drop(index=41), "", "S05 has 9 of the 10 edges, and lacks A~C"),
        ("graph", lambda t: with_cell(t, 41, "node2", "B"), "", "S05 has the edge A~B twice"),
        ("landmarks", lambda t: t.drop(index=33), "", "S05 has 7 of the 8 landmarks, and lacks 2"),
        ("landmarks", lambda t: t[t.landmark < "3"], "", "needs 3 landmarks"),
    ],
)
def test_a_value_that_does_not_fit_is_named(form, spoil, flags, message):
    source, how = ("traits", "--family mixed") if form == "mixed" else (form, f"--object {form}")
    spoil(read(f"{form}/{source}.tsv", dtype=str)).to_csv("bad.tsv", sep="\t", index=False)
    with pytest.raises(MobsError, match=f"^bad.tsv: .*{message}"):
        fit(f"bad.tsv {how} {flags}")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (f"{COUNTS} --transform rank-normal", "drop --transform"),
        (f"{COUNTS} --kinship kinship.tsv", "can't allow for --kinship"),
        (f"{COUNTS} -g none", "use --family mixed"),
        (f"{COUNTS} --type low=count", "add --family mixed"),
        (f"{COUNTS} --q 2", "--q is for continuous values"),
        (f"{MIXED} -g subtype --tau-sigma 2", "--tau-sigma is for continuous values"),
        (f"{COUNTS} --coordinates 2", "add --object"),
        ("counts/expression.bed -g low --family poisson", "for fractions, use --family negative-binomial"),
        (f"{MIXED} -g disease --size-factors counts/size_factors.tsv", "--size-factors applies to counts"),
        (f"{MIXED} -g disease --type protein=count", "not in the response"),
        (f"{MIXED} -g protein --type protein=label", "the limit is 12"),
        (f"{MIXED} -g protein --expression-pcs 1", "--expression-pcs"),
        ("curve/curve.tsv --object curve --family mixed", "drop --family mixed"),
        (
            "curve/curve.tsv --object curve --size-factors counts/size_factors.tsv",
            "can't take --size-factors",
        ),
        ("graph/graph.tsv --object graph --coordinates 11", "only 10 ways"),
        ("landmarks/landmarks.tsv --object landmarks --transform log1p", "can't take log1p"),
    ],
)
def test_an_option_that_cannot_be_honoured_is_refused(arguments, message):
    with pytest.raises(MobsError, match=re.escape(message)):
        fit(arguments)


@pytest.mark.parametrize(
    "arguments",
    [
        "counts/expression.bed -g low -g none",
        f"{MIXED} -g protein -g relapses --type relapses=continuous -g disease",
        "graph/graph.tsv --object graph",
    ],
)
def test_the_null_models_joint_warning_reaches_the_user(arguments, monkeypatch, caplog):
    monkeypatch.setattr(NullModel, "joint_warnings", lambda self, y: [f"{y.shape[1] > 1} of the columns"])
    assert "True of the columns" in fit(arguments).diagnostics["warnings"]
    assert "True of the columns" in caplog.text


@pytest.mark.parametrize(
    ("arguments", "array"),
    [
        (COUNTS, "expected1"),
        (COUNTS, "y"),
        (f"{MIXED} -g subtype", "y"),
        ("graph/graph.tsv --object graph", "object_shares"),
    ],
)
def test_a_damaged_baseline_is_refused(arguments, array):
    fit(arguments)
    arrays = dict(np.load("fitted.npz"))
    np.savez("damaged.npz", **arrays | {array: -arrays[array]})
    with pytest.raises(MobsError, match=r"^damaged\.npz: "):
        load_baseline("damaged.npz")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("cis --family mixed", "one measurement at a time"),
        ("cis --family negative-binomial --independent", "can't be used with --family"),
        ("cis --object curve", "--object"),
        ("trans --family negative-binomial", "takes no --family"),
    ],
)
def test_a_study_refuses_what_it_has_no_model_of(arguments, message):
    with pytest.raises((MobsError, click.UsageError), match=message):
        run(f"{arguments} counts/expression.bed counts/genotypes.vcf.gz --threads 1 -o study")


def test_the_manuals_examples_find_what_was_planted(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    smaller = {
        "simulate": "--variants 100 --threads 1",
        "fit-baseline": "--chains 2 --draws 16 --burn-in 60 --thin 2",
        "screen": "--threads 1",
        "plot": "--dpi 50",
    }
    page = ROOT / "docs" / "families.md"
    text = "".join(re.findall(r"^```bash\n(.*?)^```", page.read_text(), re.M | re.S))
    planted = {}
    for line in text.replace("\\\n", "").splitlines():
        words = line.split()[1:]
        # With fewer variants, the planted one has another name.
        run(" ".join([*(planted.get(word[:3], word) for word in words), smaller[words[0]]]))
        if words[0] == "screen":
            rows, truth = read(words[-1]), read(words[2].replace("genotypes.vcf.gz", "truth.tsv"))
            hits = rows[(rows.P_NULL < 0.05) & rows.ID.isin(truth.ID)]
            planted = {"snp": hits.ID[hits.LOG10_BF.idxmax()]}
    assert planted and list(tmp_path.glob("*.png"))
