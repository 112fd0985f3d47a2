"""The report and the check of sample labels, on swapped samples and names that look like markup."""

import html
import json
import logging
import re

import numpy as np
import pandas as pd
import pytest
from browser import CHROMIUM, opened
from running import ROOT
from trans_study import command

import mobs_cli
from mobs_cli.analyses.cis import sample_check

GENES = ["<script>", "</script><img src=x onerror=alert(1)>", *(f"g{number}" for number in range(2, 46))]
SAMPLES = ["<b>", *(f"s{number}" for number in range(1, 150))]
QUICK = ("--permutations", 100, "--chains", 2, "--draws", 8, "--burn-in", 20, "--thin", 2, "--threads", 1)


class Study:
    """Gene i depends on variant i. The first changes its variance, g2 has ties, and g45 is constant."""

    def __init__(self, folder):
        rng, self.folder = np.random.default_rng(0), folder
        self.calls = rng.binomial(2, 0.4, (46, 150))
        self.calls[3] = 2 * (self.calls[3] > 0)
        y = 1.5 * self.calls + rng.standard_normal(self.calls.shape)
        y[0], y[2], y[45] = rng.normal(0, 3.0 ** self.calls[0]), np.maximum(y[2], 0.5), 1
        y[:, [0, 5, 9]] = y[:, [5, 9, 0]]
        y[4, 20:30] = np.nan
        self.y, places = y, 1000 * np.arange(1, 47)
        bed = pd.DataFrame({"#chr": "1", "start": places - 1, "end": places, "gene": GENES})
        bed.join(pd.DataFrame(y, columns=SAMPLES)).assign(extra=0.5).to_csv(
            folder / "e.bed", sep="\t", index=False, na_rep="NA"
        )
        lines = [
            "##fileformat=VCFv4.2",
            "\t".join(["#CHROM\tPOS\tID\tREF\tALT\tQUAL\tFILTER\tINFO\tFORMAT", *SAMPLES]),
        ]
        for row, calls in enumerate(np.array(["0/0", "0/1", "1/1"])[self.calls]):
            lines += ["\t".join([f"1\t{places[row]}\trs{row}\tA\tG\t.\t.\t.\tGT", *calls])]
        (folder / "g.vcf").write_text("\n".join(lines) + "\n")

    def run(self, name, *flags, analysis=("cis", "--window", 100, "--transform", "rank-normal")):
        command(
            *analysis, self.folder / "e.bed", self.folder / "g.vcf", *QUICK, *flags, "-o", self.folder / name
        )
        return json.loads((self.folder / f"{name}.json").read_text())


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    study = Study(tmp_path_factory.mktemp("report"))
    study.summary = study.run("whole")
    command("report", study.folder / "whole.genes.tsv", "-o", study.folder / "report.html")
    return study


def words(page):
    """The text that the page shows without its script."""
    return " ".join(html.unescape(re.sub(r"(?s)<(style|script).*?</\1>|<.*?>", " ", page)).split())


def table_data(page):
    return json.loads(re.search(r'id="data">(.*?)</script>', page)[1])


def test_rotated_labels_are_named_in_the_summary_and_the_log(study):
    found = {one["sample"]: one["match"] for one in study.summary["sample_check"]["suspects"]}
    assert found == {"<b>": "s5", "s5": "s9", "s9": "<b>"}
    assert any(
        "3 samples may be mislabelled" in line and "s5 fits s9" in line for line in study.summary["warnings"]
    )


def test_shards_keep_few_genes_and_merge_to_the_same_check_and_pictures(study, monkeypatch):
    monkeypatch.setattr(sample_check, "MOST_GENES", 20)
    whole = study.run("twenty")
    for part in (1, 2):
        assert "sample_check" not in study.run(f"part{part}", "--shard", f"{part}/2")
    command("merge", *study.folder.glob("part*"), "-o", study.folder / "merged")
    merged = mobs_cli.load_study(study.folder / "merged").summary
    assert merged["sample_check"] == whole["sample_check"] and whole["sample_check"]["genes"] == 20
    assert merged["distributions"] == whole["distributions"] and "<script>" in whole["distributions"]
    with pytest.raises(mobs_cli.MobsError, match="mobs merge"):
        mobs_cli.report(study.folder / "part1")


def test_few_egenes_cannot_check_the_labels(study, caplog):
    with caplog.at_level(logging.INFO, "mobs_cli"):
        assert not study.run("few", "--gene", "g5", "--gene", "g6")["sample_check"]["checked"]
    assert "couldn't check for mislabelled samples" in caplog.text
    assert "too few eGenes" in mobs_cli.report(study.folder / "few")


def test_the_page_states_the_study_and_keeps_names_as_text(study):
    page = (study.folder / "report.html").read_text()
    text = words(page)
    assert "<b>" not in page and page.count("<script") == 2 and "onerror=alert(1)>" not in page
    for phrase in (
        "45 genes have a cis QTL",
        "3 samples may be mislabelled",
        "<b> s5 1e",
        "1 without genotypes extra",
        "1 with one value in all samples g45",
        "These eGenes g2",
        "within 100 bp",
    ):
        assert phrase in text
    assert not re.search(r'(src|href)="(?!data:|#)', page)
    with pytest.raises(mobs_cli.MobsError, match="also an input"):
        mobs_cli.report(study.folder / "whole", study.folder / "whole.json")


@pytest.mark.parametrize("analysis", ["cis", "trans"])
def test_a_variance_qtls_histograms_are_those_of_its_genotypes(study, analysis):
    if analysis == "trans":
        study.run("trans", analysis=("trans", "--min-distance", 0))
    page = mobs_cli.report(mobs_cli.load_study(study.folder / {"cis": "whole"}.get(analysis, analysis)))
    (qtl,) = (one for one in table_data(page)["qtls"] if one["gene"] == "<script>")
    by_rank = study.calls[0][np.argsort(study.y[0])]
    bins = np.repeat(np.arange(40), np.sum(qtl["histograms"], axis=0))
    assert qtl["histograms"] == [np.bincount(bins[by_rank == g], minlength=40).tolist() for g in range(3)]
    assert qtl["genotypes"] == ["A/A", "A/G", "G/G"] and "These eGenes g2" in words(page)


def test_the_variance_signals_of_trans_are_those_that_its_summary_counts(study):
    flags = ("--independent", "--gene", "<script>", "--gene", "g7")
    kinds = study.run("loci", *flags, analysis=("trans", "--min-distance", 0))["signals"]["kinds"]
    page = mobs_cli.report(study.folder / "loci")
    (qtl,) = table_data(page)["qtls"]
    assert kinds == {"variance": 1, "mean": 1} and "Where the signals lie" in page
    assert qtl["lines"][0] == "1:1000 · rs0" and np.sum(qtl["histograms"]) == len(SAMPLES)
    table = study.folder / "loci.genes.tsv"
    table.write_text("".join(table.read_text().splitlines(True)[:-1]))
    with pytest.raises(mobs_cli.MobsError, match="1 of the run's 2 rows"):
        mobs_cli.report(table)


@pytest.mark.parametrize("parts", ["v1/cis", "v2/loci/part", "v2/trans/trans"])
def test_studies_of_earlier_releases_lack_only_what_they_did_not_store(parts, tmp_path):
    """Each stored shard stands for a whole run of its format, and their merge for one made today."""
    command("merge", *(ROOT / f"tests/stored/{parts}{number}" for number in (1, 2)), "-o", tmp_path / "study")
    summary = json.loads((tmp_path / "study.json").read_text())
    old = json.loads((ROOT / f"tests/stored/{parts}1.json").read_text())
    for stored in (summary, old | {key: summary[key] for key in ("shard", "files", "genes")}):
        (tmp_path / "study.json").write_text(json.dumps(stored))
        page = mobs_cli.report(tmp_path / "study")
        assert len(table_data(page)["rows"]) == len(pd.read_table(tmp_path / "study.genes.tsv"))
        assert "An earlier release" in page and "Gene-level p-values" in page
        assert "Sample labels" not in page and "Tied values" not in page and "Relatives" not in page
        assert ("Purity" in page) == ("loci" in parts)


@pytest.mark.skipif(not CHROMIUM, reason="needs chromium")
def test_the_table_searches_and_sorts_in_a_browser(study):
    genes = pd.read_table(study.folder / "whole.genes.tsv", index_col=0)
    with opened(study.folder / "report.html") as page:

        def shown():
            return page.locator("#rows td:first-child").all_text_contents()

        assert shown() == list(genes.P_GENE.sort_values(kind="stable").index[:20])
        page.fill("#search", "<SCRIPT>")
        assert shown() == ["<script>"]
        page.fill("#search", "rs1 onerror")
        assert shown() == [GENES[1]] and not page.locator("img[src=x]").count()
        page.fill("#search", "")
        for rising in (True, False):
            page.click("th:has-text('AF') button")
            assert list(genes.AF[shown()]) == list(genes.AF.sort_values(ascending=rising)[:20])
        page.click("#next")
        page.click("#next")
        assert shown()[-1] == "g45" and page.text_content("#place") == "41 to 46 of 46"
        page.check("#only")
        assert page.text_content("#place") == "1 to 20 of 45"
        assert page.locator(".qtl:has(h3:text-is('<script>')) polygon").count() == 3
        page.set_viewport_size({"width": 360, "height": 700})
        assert page.evaluate("document.documentElement.scrollWidth") == 360
