"""The names that tools and people give to columns, genes and samples, in any letter case."""

import re
from collections.abc import Sequence

_ID = "(ids?|names?|identifier)?"
_KINDS = {
    "chrom": "chr|chrom|chromosome|seqnames?|contig",
    "start": "(chrom|gene)?start|begin",
    "end": "(chrom|gene)?end|stop",
    "strand": "strand|str|strd",
    "fid": "fid|famid|familyid",
    "iid": "iid",
    "sample": f"(sample|individual|indiv|ind|subject|subj|donor|participant|patient)s?{_ID}",
    "gene": f"((ensembl)?gene|phenotype|feature|transcript|probe(set)?|target)s?{_ID}|pid|idref|ensembl{_ID}",
    "row": f"(snp|variant|marker|predictor|covariate)s?{_ID}|rsid",
    "id": "id|names?",
    "annotation": "description|desc|(gene|hgnc|hugo)?symbol|(gene)?(bio)?type|(gene|effective)?length|gid|"
    "groupid|entrez(gene)?(id)?|pos|position|tss|ref|alt|score",
}
IDENTIFYING = frozenset(("chrom", "fid", "iid", "sample", "gene", "row", "id"))
DESCRIBING = frozenset(("chrom", "start", "end", "strand", "gene", "row", "id", "annotation"))
GENE_LIKE = re.compile(r"(?i)ENS[A-Z]*[GT]\d{6}|ILMN_\d|\d+(_[a-z])?_at$|gene[ _.-]?\d")
SAMPLE_LIKE = re.compile(r"(?i)(HG|NA)\d{5}|GTEX[.-]|TCGA[.-]|(GSM|[SE]RR)\d{4}|(s|sample|ind)[ _.-]?\d+$")


def key(heading: str) -> str:
    return re.sub(r"[\W_]", "", heading.lower())


def kind(heading: str) -> str | None:
    """What a column of this name holds, if the name is a known one."""
    name = key(heading)
    return next((found for found, pattern in _KINDS.items() if re.fullmatch(pattern, name)), None)


def share(pattern: re.Pattern[str], names: Sequence[str]) -> float:
    return sum(bool(pattern.match(name)) for name in names[:100]) / max(len(names[:100]), 1)
