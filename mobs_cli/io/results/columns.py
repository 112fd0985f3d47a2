"""This module declares every table that mobs writes, and the type of each column.

Users' awk lines count columns, so a new one goes at the end of its table. docs/outputs.md explains them.
"""

from dataclasses import replace

from mobs_cli.io.results.table import SITE, ResultTable, TableColumn

TEXT = {
    *("GENE", "CHROM", "ID", "REF", "ALT", "KIND", "TEST", "SKIPPED", "PHENOTYPE", "COVARIATE", "COUNTS"),
    *(
        "GENE_CHROM",
        "SHAPE_CHROM",
        "SHAPE_ID",
        "SHAPE_KIND",
        "SHAPE_PHENOTYPE",
        "PARTNER_CHROM",
        "PARTNER_ID",
        "VARIANT",
    ),
    *("molecular_trait_id", "chromosome", "ref", "alt", "variant", "type", "molecular_trait_object_id"),
    *("gene_id", "rsid", "region", "ALLELES"),
}
WHOLE = {
    *("position", "ma_samples", "ac", "an", "distance", "GIVEN"),
    *("POS", "N", "N0", "N1", "N2", "DRAWS", "ANCHOR", "VARIANTS", "DISTANCE", "GROUP_SIZE"),
    *("GENE_POS", "SIGNAL", "SIGNALS", "SET_SIZE", "SHAPE_POS", "PARTNER_POS"),
}
"""A column that is in neither set holds floats."""

PAIR = {
    "GENE": "Gene whose expression was screened",
    "N0": "Analysed samples with no copy of ALT",
    "N1": "Analysed samples with one copy of ALT",
    "N2": "Analysed samples with two copies of ALT",
    "P_NULL": "Posterior probability of no effect",
    "P_WEIGHTS": "Posterior probability that only the mixture weights change",
    "P_KERNELS": "Posterior probability that only the mixture kernels change",
    "P_BOTH": "Posterior probability that weights and kernels change",
    "LOG10_BF": "Mean over draws of log10 BF13",
    "DRAWS": "Baseline draws used",
    "BETA": "Additive effect per copy of ALT",
    "SE": "Standard error of BETA",
    "P_LINEAR": "P-value of the additive regression",
}
"""These follow the site in a pair's row. A VCF's header gives their meanings."""
PAIR_STATISTICS = {
    "KIND": "What differs by genotype: mean, variance or shape",
    "P_PAIR": "P-value of any effect, from four tests on ranks",
    "TEST": "The test that gave P_PAIR",
    "AF": "Frequency of ALT in the analysed samples",
    "SLOPE": "Additive effect per copy of ALT on the values ranked once, or log fold change of counts",
    "SLOPE_SE": "Standard error of SLOPE",
    "BETA_VAR": "Change in the natural log of the SD per copy of ALT",
    "SE_VAR": "Standard error of BETA_VAR",
    "P_VAR": "P-value of a change in variance",
}
"""These end a pair's row. stats/association/pair_statistics.py computes them."""
LEAD_STATISTICS = ("SLOPE", "SLOPE_SE", "BETA_VAR", "SE_VAR", "P_VAR", "P_HWE")
"""A gene table has these for its lead."""


def table(name: str, suffix: str, *columns: str) -> ResultTable:
    """Declare a table. Each of `columns` holds one or more names, separated by spaces."""
    types = dict.fromkeys(TEXT, str) | dict.fromkeys(WHOLE, int)
    names = " ".join(columns).split()
    return ResultTable(
        name,
        suffix,
        {n: TableColumn(types.get(n, float), (PAIR | PAIR_STATISTICS).get(n, "")) for n in names},
    )


SCREEN = table("result", ".tsv", *SITE, *PAIR, *PAIR_STATISTICS)
SCREEN_OF_TABLE = table("result", ".tsv", *SITE, *PAIR, "COUNTS", *PAIR_STATISTICS)
"""Predictors from a table may have more than three levels, so COUNTS gives the samples at each."""
VARIANTS = table("variants", ".variants.tsv.gz", *SITE, *PAIR, *PAIR_STATISTICS)
SIGNIFICANT = table("significant", ".significant.tsv.gz", *SITE, *PAIR, *PAIR_STATISTICS)
CANDIDATES = table("candidates", ".candidates.tsv.gz", *SITE, *PAIR, *PAIR_STATISTICS)
"""A shard can't know the study's thresholds, so it keeps the pairs that may pass them under this name."""
PAIRS = table("pairs", ".pairs.tsv.gz", *SITE, *PAIR, *PAIR_STATISTICS)
SUMSTATS = replace(
    table(
        "sumstats",
        ".sumstats.tsv.gz",
        "molecular_trait_id chromosome position ref alt variant ma_samples maf pvalue beta se type ac an r2",
        "molecular_trait_object_id gene_id median_tpm rsid distance beta_var se_var p_var",
    ),
    header_mark="",
)
"""Up to rsid, these are the columns of the eQTL Catalogue."""

CIS_GENES = table(
    "genes",
    ".genes.tsv",
    "GENE CHROM ANCHOR N VARIANTS ID POS REF ALT N0 N1 N2 P_NULL LOG10_BF BETA SE P_LINEAR",
    "P_GENE_MOBS P_GENE_LINEAR P_GENE Q_VALUE MEAN0 MEAN1 MEAN2 SD0 SD1 SD2 KIND KAPPA0 SKIPPED",
    "AF DISTANCE Q_STOREY P_THRESHOLD SIGNALS P_SHAPE Q_SHAPE SHAPE_ID SHAPE_POS SHAPE_KIND",
    "PHENOTYPE GROUP_SIZE P_SHAPE_BEFORE SHAPE_PHENOTYPE",
    *LEAD_STATISTICS,
)
TRANS_GENES = table(
    "genes",
    ".genes.tsv",
    "GENE CHROM POS ID REF ALT KIND P_GENE Q_VALUE P_PAIR TEST N0 N1 N2 BETA SE P_LINEAR",
    "N VARIANTS GENE_CHROM GENE_POS SKIPPED",
    *LEAD_STATISTICS,
    "SIGNALS P_SHAPE Q_SHAPE SHAPE_CHROM SHAPE_POS SHAPE_ID SHAPE_KIND",
)
GENES = {"cis": CIS_GENES, "trans": TRANS_GENES}

SIGNALS = table(
    "signals",
    ".signals.tsv",
    "GENE SIGNAL CHROM POS ID REF ALT KIND BETA SE P_SIGNAL SET_SIZE PIP SET_R2 DOMINANCE SD_RATIO PHENOTYPE",
    "SLOPE SLOPE_SE BETA_VAR SE_VAR PARTNER_CHROM PARTNER_POS PARTNER_ID P_PARTNER EXPLAINED",
)
SETS = table("sets", ".sets.tsv", "GENE SIGNAL CHROM POS ID REF ALT PIP")
INTERACTIONS = table(
    "interactions",
    ".interactions.tsv",
    "GENE CHROM POS ID REF ALT COVARIATE VARIANTS BETA_G BETA_GXC SE_GXC SE_ROBUST",
    "P_INTERACTION P_GENE Q_VALUE P_SHAPE_LEFT PHENOTYPE",
)
FACTORS = [f"lbf_variable{number}" for number in range(1, 14)]
"""A gene has up to ten mean signals and three others. As in the eQTL Catalogue, spare columns hold 0."""
LBF = replace(
    table("lbf", ".lbf.tsv.gz", "molecular_trait_id region variant chromosome position", *FACTORS),
    header_mark="",
)
COLOC = table(
    "coloc",
    ".tsv",
    "GENE SIGNAL KIND VARIANTS PP0 PP1 PP2 PP3 PP4 CHROM POS VARIANT PP_VARIANT COVERED GWAS_COVERED",
)
REPLICATION = table(
    "replication",
    ".replication.tsv",
    "GENE CHROM POS ID REF ALT KIND SLOPE_DISCOVERY SLOPE SLOPE_SE P_REPLICATION SLOPE_META SE_META P_META",
    "P_HET SKIPPED BETA_VAR_DISCOVERY BETA_VAR SE_VAR P_VAR BETA_VAR_META SE_VAR_META P_VAR_META P_VAR_HET",
    "TEST P_SLOPE P_SHAPE_CHANGE N AF ALLELES GIVEN PHENOTYPE",
)

LOCI = table("loci", ".loci.jsonl.gz")
"""A shard's signals for every threshold are stored as a line of JSON for each gene, and have no columns."""
LEADS = table("leads", ".leads.jsonl.gz")
"""A shard of `cis` stores its surest genes' values and calls likewise, for the check of sample labels."""
SEARCH = table("search", ".search.bin")
"""A shard of `trans --independent` stores its genotypes in this, for `merge` to search."""

STUDY_TABLES = (SIGNIFICANT, VARIANTS, SUMSTATS, PAIRS, SIGNALS, SETS, INTERACTIONS, LBF)
"""A finished study may have these besides its gene table."""
SHARD_TABLES = (SEARCH, CANDIDATES, LOCI, LEADS)
SUMMARY_SUFFIX = ".json"
SUFFIXES = (
    *(one.suffix for one in (CIS_GENES, *STUDY_TABLES, *SHARD_TABLES, VARIANTS.stored_as("vcf"))),
    *(one.stored_as("parquet").suffix for one in STUDY_TABLES if one.compressed and one != LBF),
    SUMMARY_SUFFIX,
)
"""These end the names of all the files that a study may have under its prefix."""
