"""Knows the names that tools and people give to columns, genes and samples, in any letter case."""

import re
from collections.abc import Sequence
from functools import lru_cache

_ID = "(ids?|names?|identifier)?"
# Patterns of `key`s. The long ones are BioMart's headings and attributes, and those of Bioconductor's TxDb.
_KINDS = {
    "chrom": "(gene|tx|snp)?(chr|chrom|chromosome)(name|id)?|seqnames?|seqid|contig|scaffold|"
    "chromosomescaffoldname",
    "start": "(chrom|gene|geneseq|tx|transcript)?start(bp|pos|position)?|begin|"
    "chromosomescaffoldpositionstartbp",
    "end": "(chrom|gene|geneseq|tx|transcript)?(end|stop)(bp|pos|position)?|chromosomescaffoldpositionendbp",
    "strand": "(gene|tx|seq)?strand|str|strd",
    "fid": "fid|famid|familyid",
    "iid": "iid",
    "sample": f"(sample|individual|indiv|ind|subject|subj|donor|participant|patient)s?{_ID}",
    "gene": f"((ensembl)?gene|phenotype|feature|transcript|probe(set)?|target)s?{_ID}|pid|idref|ensembl{_ID}|"
    "(gene|transcript)stableid(version)?",
    "row": f"(snp|variant|marker|predictor|covariate)s?{_ID}|rsid|rs|varid",
    "id": "id|names?",
    "annotation": "description|desc|(gene|hgnc|hugo)?symbol|(gene)?(bio)?type|(gene|effective)?length|gid|"
    "groupid|entrez(gene)?(id)?|pos|position|tss|ref|alt|score|width",
}
IDENTIFYING = frozenset(("chrom", "fid", "iid", "sample", "gene", "row", "id"))
DESCRIBING = frozenset(("chrom", "start", "end", "strand", "gene", "row", "id", "annotation"))
GENE_LIKE = re.compile(r"(?i)ENS[A-Z]*[GT]\d{6}|ILMN_\d|\d+(_[a-z])?_at$|gene[ _.-]?\d")
SAMPLE_LIKE = re.compile(r"(?i)(HG|NA)\d{5}|GTEX[.-]|TCGA[.-]|(GSM|[SE]RR)\d{4}|(s|sample|ind)[ _.-]?\d+$")

# These are matched against `key`s too.
GENE_NAME = re.compile("(external|associated)?genename|(gene|hgnc|hugo|mgi)?symbol|name2")
POSITION = re.compile(
    "(snp|variant|physical|basepair|bp)?(pos|position)(bp|b3[78]|hg19|hg38)?|bp|basepair|mapinfo"
)
# A closed list, since `total_cholesterol` is a trait and `Total_RNA_A` may be a sample.
_OF = r"(of|across|over|all|samples|values?|counts?|reads|expression|expr|tpm|fpkm|cpm|n\d+)"
_TOTAL = re.compile(
    f"(grand|sub|row|col|column|overall)?(totals?|sums?|average|avg){_OF}*|(mean|median){_OF}+|"
    "(row|col|base|grand|overall)(means?|medians?|vars|sds)|aveexpr|"
    "summe|gesamt(ergebnis)?|mittelwert|somme|moyenne|totale|suma|promedio|\u03c3"
)
_MEASURE = re.compile("(values?|counts?|reads|expr(ession)?|tpm|fpkm|cpm)$")
_MEAN = re.compile("mean|median|overall|stdev[sp]?|stddev|std")
_SPREAD = re.compile("sd|se|sem|cv|var|variance|min|max|minimum|maximum|count|n|range|all")
# What HTSeq and STAR add to the genes' counts.
_UNCOUNTED = re.compile(
    "nofeature|ambiguous|toolowaqual|notaligned|alignmentnotunique|"
    "n(unmapped|multimapping|nofeature|ambiguous)"
)


def key(heading: str) -> str:
    """Strip a heading of case, punctuation, bcftools' `[1]`, and the `X.` that R makes of a leading `#`."""
    return re.sub(r"^#? ?\[\d+\]|^x\.(?=[a-z]{3})|[\W_]", "", heading.lower())


@lru_cache(maxsize=4096)
def kind(heading: str) -> str | None:
    """Return what a column of this name holds, if the name is a known one."""
    name = key(heading)
    return next((found for found, pattern in _KINDS.items() if re.fullmatch(pattern, name)), None)


def share(pattern: re.Pattern[str], names: Sequence[str]) -> float:
    return sum(bool(pattern.match(name)) for name in names[:100]) / max(len(names[:100]), 1)


def is_total(name: str) -> bool:
    """Tell whether a name says that its row or column sums up the others."""
    return bool(_TOTAL.fullmatch(word := key(name)) or _UNCOUNTED.fullmatch(word))


def may_be_trait(name: str) -> bool:
    """Tell whether a total's name, such as `Avg_Counts`, also says what is measured, as a trait's would."""
    return may_be_summary(name) and is_total(name) and bool(_MEASURE.search(key(name)))


@lru_cache(maxsize=256)
def may_be_summary(name: str) -> bool:
    if name[-1:].isdigit() or len(name) > 40:  # nearly every real name, and quick to see
        return False
    return is_total(name) or bool(_MEAN.fullmatch(word := key(name)) or _SPREAD.fullmatch(word))


def summaries(names: Sequence[str], of_genes: bool = False) -> list[int]:
    """Return the places of rows or columns, such as `Total`, that sum up the genes or samples beside them.

    MAX is a gene too, and Min a person, so those count only at the end, among other summaries.
    """
    places = [place for place, name in enumerate(names) if may_be_summary(name)]
    last = {place for rank, place in enumerate(reversed(places), 1) if place == len(names) - rank}
    sure = {
        place
        for place in places
        if is_total(names[place]) or (_MEAN.fullmatch(key(names[place])) and (place in last or not of_genes))
    }
    sure |= {place for place in last if names[place] == "All"}  # the margins of pandas' pivot tables
    found = sure | last if sure & last else sure
    return sorted(found) if len(found) < len(names) else []
