import json
import re
import shutil
from functools import partial

import numpy as np
import pandas as pd
import pytest
from family_twins import BRIEFEST
from matplotlib.text import Text
from running import mobs
from scipy.stats import false_discovery_control, linregress
from trans_study import command

from mobs_cli import MobsError, fit_baseline, load_baseline, plot, screen
from mobs_cli.io.results.columns import CIS_GENES
from mobs_cli.plots.canvas import Picture, save

GENE = r"$\nonsense{$<&>"
SAMPLES = [f"s{i}" for i in range(120)]
RNG = np.random.default_rng(1)
CALLS = np.vstack([RNG.binomial(2, 0.4, (29, 120)), np.zeros(120, int)])
Y = 10 + 2 * CALLS[4] + RNG.normal(size=120)


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    folder = tmp_path_factory.mktemp("plots")
    quick = {"samples": SAMPLES, "chains": 2, "draws": 32, "burn_in": 100, "thin": 3}
    rng, sizes = np.random.default_rng(2), np.linspace(0.5, 2, 120)
    fit_baseline(Y, gene=GENE, **quick).save(folder / "one.npz")
    fit_baseline(np.column_stack([Y, rng.normal(size=(120, 2))]), gene="a+b+c", **quick).save(
        folder / "three.npz"
    )
    fit_baseline(rng.poisson(Y * sizes), family="poisson", size_factors=sizes, **quick).save(
        folder / "counts.npz"
    )
    lines = ["##fileformat=VCFv4.2", '##FORMAT=<ID=GT,Number=1,Type=String,Description="Call">']
    lines += ["\t".join(["#CHROM\tPOS\tID\tREF\tALT\tQUAL\tFILTER\tINFO\tFORMAT", *SAMPLES])]
    for row, calls in enumerate(np.array(["0/0", "0/1", "1/1"])[CALLS]):
        lines += ["\t".join([f"chr{1 + row // 15}\t{100 * row + 1}\trs{row}\tA\tG\t.\t.\t.\tGT", *calls])]
    (folder / "g.vcf").write_text("\n".join(lines) + "\n")
    table = [["id", *SAMPLES], *([f"p{row}", *map(str, CALLS[row] + CALLS[4])] for row in range(9))]
    (folder / "table.tsv").write_text("".join("\t".join(row) + "\n" for row in table))
    mobs("screen", "one.npz", "three.npz", "g.vcf", "--exact", "--threads", "1", "-o", "r.tsv", cwd=folder)
    return folder


@pytest.fixture
def draw(study, monkeypatch):
    """Runs a plot function in the study's folder, and gives the figure and all its text."""
    monkeypatch.chdir(study)

    def run(function, *arguments, **options):
        figure = function(*arguments, **options)
        figure.draw_without_rendering()
        return figure, "\n".join(text.get_text() for text in figure.findobj(Text))

    return run


def variant(name, baseline="one.npz", genotypes="g.vcf", **more):
    return partial(plot.variant, baseline, genotypes, name, **more)


def scan(result, **more):
    return partial(plot.scan, result, **more)


@pytest.mark.parametrize(("kind", "start"), [("png", b"\x89PNG"), ("pdf", b"%PDF"), ("SVG", b"<?xml")])
def test_same_bytes_from_a_pipe_and_whatever_the_style_or_date(study, tmp_path, monkeypatch, kind, start):
    save(scan(study / "r.tsv", gene=GENE), Picture(str(tmp_path / f"a.{kind}"), 60), [])
    (tmp_path / "matplotlibrc").write_text("text.usetex: True\nfont.size: 30\nbackend: TkAgg\n")
    monkeypatch.setenv("SOURCE_DATE_EPOCH", "86400")
    arguments = ("plot", "scan", "-", "--gene", GENE, "--dpi", "60", "-o", f"b.{kind}")
    assert mobs(*arguments, stdin=(study / "r.tsv").read_text(), cwd=tmp_path).stderr == ""
    assert (tmp_path / f"a.{kind}").read_bytes() == (tmp_path / f"b.{kind}").read_bytes()
    assert (tmp_path / f"a.{kind}").read_bytes().startswith(start)


def test_baseline_density_is_in_the_units_of_the_data(draw):
    figure, text = draw(plot.baseline, "one.npz")
    x, density = figure.axes[0].lines[0].get_data()
    assert np.trapezoid(density, x) == pytest.approx(1, abs=0.05)
    assert np.average(x, weights=density) == pytest.approx(Y.mean(), abs=0.2)
    assert GENE in text
    assert len(figure.axes[1].lines) == 2


def test_variant_shows_the_numbers_of_the_screen(draw, study):
    figure, text = draw(variant("1:401", result="r.tsv"))
    row = next(line for line in (study / "r.tsv").read_text().splitlines() if "\trs4\t" in line).split("\t")
    assert [bar.get_width() for bar in figure.axes[-1].patches] == pytest.approx(
        list(map(float, row[9:13])), 1e-4
    )
    assert re.findall(r"(\S+): n = (\d+)", text) == list(zip(["A/A", "A/G", "G/G"], row[6:9], strict=True))
    assert f"P = {linregress(CALLS[4], Y).pvalue:.2g}" in text
    means = [
        np.average(axes.lines[0].get_xdata(), weights=axes.lines[0].get_ydata()) for axes in figure.axes[:3]
    ]
    assert means[0] < means[1] < means[2]
    assert f"{json.loads((study / 'r.tsv.json').read_text())['genes'][0]['kappa'][0]:.3g}" in text


@pytest.mark.parametrize(
    ("picture", "shown"),
    [
        (partial(plot.baseline, "three.npz"), "a+b+c"),
        (partial(plot.baseline, "counts.npz"), "Read count"),
        (variant("rs4", "three.npz", gene=("c", "a")), "an assumed kappa"),
        (variant("rs4", "counts.npz", kappa=(1, 0, 0, 0)), "size factor"),
        (variant("p2", genotypes="table.tsv"), "level 4"),
        (scan("r.tsv"), "2 genes: 58 gene-variant pairs"),
        (scan("r.tsv", column="P_LINEAR", region="1:401-401", gene=GENE, threshold=3), "top: chr1:401"),
    ],
)
def test_other_families_predictors_and_selections(draw, picture, shown):
    assert shown in draw(picture)[1]


def test_scan_of_a_table_runs_over_rows(draw, study, tmp_path):
    mobs("screen", "one.npz", "table.tsv", "--threads", "1", "-o", tmp_path / "t.tsv.gz", cwd=study)
    figure, text = draw(scan(str(tmp_path / "t.tsv.gz")))
    assert "Row of the result" in text
    assert sorted({x for line in figure.axes[0].lines for x in line.get_xdata()}) == list(range(1, 10))


@pytest.mark.parametrize(
    ("picture", "message"),
    [
        (variant("rs29"), "has 1 level"),
        (variant("rs4", "three.npz", gene=("a",)), "name two"),
        (variant("rs4", "counts.npz", result="r.tsv"), "no kappa for response"),
        (variant("rs4", result="g.vcf"), "no such summary"),
        (scan("r.tsv", region=("chr9",)), "no row is of chr9"),
        (scan("r.tsv", column="P_LINEAR", gene="a+b+c"), "no row has a value"),
        (scan("g.vcf"), "mobs screen"),
        (scan("/dev/null"), "no rows"),
    ],
)
def test_refusals_leave_no_file(draw, tmp_path, picture, message):
    with pytest.raises(MobsError, match=message):
        draw(save, picture, Picture(str(tmp_path / "figure.png")), [])
    assert not list(tmp_path.iterdir())


def test_result_cut_between_rows_and_unknown_kind_are_refused(draw, study, tmp_path):
    shutil.copy(study / "r.tsv.json", tmp_path)
    (tmp_path / "r.tsv").write_text("".join((study / "r.tsv").read_text().splitlines(True)[:-1]))
    with pytest.raises(MobsError, match="cut short"):
        draw(scan(str(tmp_path / "r.tsv")))
    with pytest.raises(MobsError, match="unknown kind"):
        command("plot", "baseline", "one.npz", "-o", "x.jpg")


def test_genes_that_only_mobs_finds_are_named(draw, tmp_path):
    p = np.random.default_rng(3).random((2, 80))
    p[0, :6], p[1, 4:9] = 1e-8, 1e-300
    rows = [
        {"GENE": f"g${i}$", "P_GENE_MOBS": a, "P_GENE_LINEAR": b, "P_GENE": min(a, b)}
        for i, (a, b) in enumerate(p.T)
    ]
    path, skipped = tmp_path / "x.genes.tsv", {"GENE": "flat", "SKIPPED": "constant"}
    path.write_bytes(CIS_GENES.header() + CIS_GENES.lines([*rows, skipped]))
    text = draw(plot.genes, path, labels=20)[1]
    by_mobs, by_linear = false_discovery_control(p, axis=1) <= 0.05
    assert sorted(map(int, re.findall(r"g\$(\d+)\$", text))) == np.flatnonzero(by_mobs & ~by_linear).tolist()
    assert "of 80 tested" in text
    path.write_bytes(CIS_GENES.header() + CIS_GENES.lines([skipped]))
    with pytest.raises(MobsError, match="no gene was tested"):
        draw(plot.genes, path, labels=20)


def test_a_labels_shares_are_drawn_by_genotype(draw, tmp_path):
    labels = np.array(["mild", "none", "severe"])[(CALLS[4] + np.arange(120) % 2) % 3]
    fit_baseline(labels, family="mixed", samples=SAMPLES, **BRIEFEST).save(tmp_path / "b.npz")
    figure, text = draw(variant("rs4", tmp_path / "b.npz"))
    (shares,) = (axes for axes in figure.axes if axes.get_ylabel() == "Share of samples")
    mild = [np.mean(labels[CALLS[4] == copies] == "mild") for copies in range(3)]
    assert [bar.get_height() for bar in shares.containers[0]] == pytest.approx(mild) and "severe" in text


def test_curves_are_drawn_back_from_their_coordinates(draw, tmp_path):
    times = np.arange(5.0)
    values = np.outer(CALLS[4], times) + np.random.default_rng(3).normal(0, 0.1, (120, 5))
    table = {"sample": np.repeat(SAMPLES, 5), "time": np.tile(times, 120), "value": values.ravel()}
    fit_baseline(table, object="curve", **BRIEFEST).save(tmp_path / "b.npz")
    figure, _ = draw(variant("rs4", tmp_path / "b.npz"))
    (means,) = (axes for axes in figure.axes if axes.get_xlabel() == "Time or dose")
    assert np.array([line.get_ydata() for line in means.lines]) == pytest.approx(
        np.outer(range(3), times), abs=0.1
    )


def test_objects_in_memory_give_the_pictures_of_their_files(draw):
    baseline, genotypes = load_baseline("one.npz"), pd.DataFrame(CALLS, columns=SAMPLES).rename("rs{}".format)
    of_frame, of_file = (draw(variant("rs4", *inputs))[0] for inputs in ((baseline, genotypes), ()))
    assert np.array_equal(of_frame.axes[0].lines[0].get_xydata(), of_file.axes[0].lines[0].get_xydata())
    table = screen(baseline, genotypes, exact=True)
    figure, text = draw(plot.scan, table)
    assert "top: rs4" in text and figure.axes[0].lines[-1].get_ydata() == pytest.approx(table.LOG10_BF.max())
    assert figure._repr_png_().startswith(b"\x89PNG")
