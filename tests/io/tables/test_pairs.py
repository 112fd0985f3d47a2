"""Other programs' tables of genes and variants are read by their headings."""

import math

import pandas as pd
import pytest

from mobs_cli.errors import MobsError
from mobs_cli.io.tables.pairs import frame_pairs, read_pairs
from mobs_cli.io.tables.reader import TableOptions

SITE = ("22", 100, "A", "GT")
TABLES = {
    "tensorQTL": (
        "phenotype_id beta_shape1 variant_id slope slope_se",
        "007 1.1 22_100_A_GT_b38 0.5 0.1",
        SITE,
    ),
    "QTLtools": (
        "phe_id phe_chr var_id var_chr var_from slope",
        "007 1 rs1 22 100 0.5",
        ("22", 100, None, None),
    ),
    "MatrixEQTL": ("SNP gene beta t-stat", "snp_100 007 0.5 5", (None,) * 4),
    "quasar": ("feature_id snp_id chrom pos alt ref beta se", "007 rs1 22 100 GT A 0.5 0.1", SITE),
    "Catalogue": ("molecular_trait_id chromosome position ref alt beta", "007 22 100 a gt 0.5", SITE),
    "GTEx": ("gene_id gene_chr variant_id chr variant_pos ref alt slope", "007 1 v 22 100 A GT 0.5", SITE),
    "eQTLGen": ("SNPChr SNPPos AssessedAllele OtherAllele Gene b", "22 100 GT A 007 0.5", SITE),
    "plink2": ("#CHROM POS REF ALT A1 GENE BETA", "22 100 GT A GT 007 0.5", SITE),
    "A1 and an ID": ("gene snp A1 beta", "007 22:100:GT:A GT 0.5", SITE),
    "mobs": ("#GENE CHROM POS REF ALT BETA P_LINEAR SLOPE", "007 22 100 A GT 0.9 0.1 0.5", SITE),
}


def read(folder, *lines, delimiter="\t"):
    (folder / "pairs.txt").write_text("".join(line.replace(" ", delimiter) + "\n" for line in lines))
    return read_pairs(str(folder / "pairs.txt"), TableOptions())


@pytest.mark.parametrize(("header", "row", "site"), TABLES.values(), ids=TABLES)
def test_a_file_and_a_frame_give_the_pair(tmp_path, header, row, site):
    frame = pd.DataFrame([row.split()], columns=header.split()).set_index(header.split()[0])
    saved = read(tmp_path, header, row.replace(".", ","), delimiter=";")
    for (pair,) in (read(tmp_path, header, row), saved, frame_pairs(frame, "pairs")):
        assert (pair.gene, pair.phenotype, pair.kind, pair.slope) == ("007", "007", "mean", 0.5)
        assert (pair.chrom, pair.position, pair.ref, pair.alt) == site


def test_the_beta_of_an_older_run_is_not_a_slope(tmp_path):
    (pair,) = read(tmp_path, "#GENE ID BETA SE P_LINEAR PHENOTYPE", "g rs1 0.9 0.1 1e-9 intron2")
    assert math.isnan(pair.slope) and math.isnan(pair.slope_se) and pair.phenotype == "intron2"


def test_rows_that_are_not_discoveries_get_a_warning(tmp_path, caplog):
    assert len(read(tmp_path, "phenotype_id variant_id qval", "a rs1 0.01", "b rs2 0.6")) == 2
    assert "1 of 2 rows have a q-value over 0.05" in caplog.text


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        (("snp beta", "rs1 1"), "no column names the genes"),
        (("gene pos", "g 1"), "no column names the variants"),
        (("gene snp",), "lists no pairs"),
        (("gene snp beta", "g NA 1"), "line 2: the row has no variant"),
        (("gene chrom pos", "g 1 1.5"), "line 2: 1.5 is not a position"),
        (("gene snp kind", "g rs1 cis"), "line 2: KIND is 'cis'"),
    ],
)
def test_refusals(tmp_path, lines, message):
    with pytest.raises(MobsError, match=message):
        read(tmp_path, *lines)
