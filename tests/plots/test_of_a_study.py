"""The pictures that take a finished study, and read its inputs again."""

import click
import numpy as np
import pandas as pd
import pytest
from cis_study import SAMPLES, SmallCisStudy
from matplotlib.text import Text

import mobs_cli
from mobs_cli import MobsError, plot

QUICK = {"permutations": 100, "chains": 2, "draws": 16, "burn_in": 20, "thin": 2}


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    """It runs in its own folder, on relative paths, and the tests draw it from another."""
    study = SmallCisStudy(tmp_path_factory.mktemp("pictures"))
    study.cis("s", "--transform", "rank-normal", "--independent", "-g", "mean", "-g", "variance", "-g", "far")
    study.prefix = study.folder / "s"
    return study


def text_of(figure):
    return "\n".join(text.get_text() for text in figure.findobj(Text))


def test_a_study_gives_the_picture_of_its_retyped_flags(study):
    typed = study.words("typed.png", "--transform", "rank-normal", "--result", "s")
    typed = [word for at, word in enumerate(typed) if "--threads" not in typed[at - 1 : at + 1]][1:]
    study.run("plot", "locus", *typed, "-g", "variance", "--dpi", 50)
    study.run("plot", "locus", "s.signals.tsv", "-g", "variance", "--dpi", 50, "-o", "read.png")
    assert study.read("typed.png") == study.read("read.png")
    with pytest.raises(click.UsageError, match="leave out --window"):
        study.run("plot", "locus", "s", "-g", "mean", "--window", 5, "-o", "other.png")
    with pytest.raises(MobsError, match="a locus can't be drawn for --family poisson"):
        study.run("plot", "locus", *typed[:2], "--family", "poisson", "-g", "mean", "-o", "other.png")


def test_a_gwas_is_matched_by_position_and_alleles_in_either_order(study, tmp_path):
    z = np.arange(1.0, 5.0)
    sites = {"base_pair_location": [1100, 1200, 1300, 1350], "effect_allele": list("ACTA")}
    gwas = pd.DataFrame(sites | {"other_allele": list("CAAC"), "chromosome": "chr2", "beta": z})
    gwas.assign(standard_error=1).to_csv(tmp_path / "g.tsv", sep="\t", index=False)
    figure = plot.locus(study.prefix, "mean", gwas=tmp_path / "g.tsv")
    matched = sorted(figure.axes[0].collections[0].get_offsets().tolist())
    assert np.array(matched) == pytest.approx(np.array([[0.0011, 0.4985], [0.0012, 1.342]]), 1e-3)
    assert list(figure.axes[0].lines[0].get_xdata()) == [0.0013, 0.00135]
    gwas[2:].assign(standard_error=1).to_csv(tmp_path / "g.tsv", sep="\t", index=False)
    with pytest.raises(MobsError, match="genome build"):
        plot.locus(study.prefix, "mean", gwas=tmp_path / "g.tsv")


def test_a_variant_has_the_numbers_of_its_study(study):
    row = mobs_cli.load_study(study.prefix).loc["mean"]
    text = text_of(plot.variant(study.prefix, gene="mean"))
    assert f"mean by 2:1200:A:C ({np.sum(study.dose('2', 1200) < 0)} missing)" in text
    assert f"slope {row.BETA:.3g}" in text and f"the study's kappa\n{row.KAPPA0:.3g}" in text
    study.run("plot", "variant", "s", "v45", "-g", "mean", "-o", "v.svg")
    assert b"mean by 2:600" in study.read("v.svg")
    with pytest.raises(MobsError, match="lacks null"):
        plot.variant(study.prefix, gene="null")


def test_studies_in_memory_and_changed_inputs(study):
    expression = pd.DataFrame(study.y, SAMPLES).T.loc[["mean", "null"]]
    genotypes = pd.DataFrame(study.calls, columns=SAMPLES).rename("v{}".format)
    found = mobs_cli.trans(expression, genotypes, min_distance=0, **QUICK)
    assert f"slope {found.BETA['mean']:.3g}" in text_of(plot.variant(found, gene="mean"))
    with pytest.raises(MobsError, match="window of `mobs cis`"):
        plot.locus(found, "mean")
    expression.iloc[1, 0] += 1
    with pytest.raises(MobsError, match="its expression changed"):
        plot.variant(found, gene="mean")


def test_the_report_draws_the_change_that_outlasts_the_mean_signals(study):
    page = mobs_cli.report(study.prefix)
    (stored,) = study.summary("s")["distributions"]["variance"].values()
    counts = [sum(map(int, row.split())) for row in stored.split(";")]
    assert counts == [np.sum(study.dose("10", 2500) == copies) for copies in range(3)]
    assert '"histograms":[[' in page and "1 change in variance or shape" in page
