"""The column names that tools and people use, in any letter case and with any punctuation."""

import re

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
    "id": "ids?|names?",
    "annotation": "description|desc|(gene|hgnc|hugo)?symbol|(gene)?(bio)?type|(gene|effective)?length|gid|"
    "groupid|entrez(gene)?(id)?|pos|position|tss|ref|alt|score",
}
IDENTIFYING = frozenset(("chrom", "fid", "iid", "sample", "gene", "row", "id"))
DESCRIBING = frozenset(("chrom", "start", "end", "strand", "gene", "row", "id", "annotation"))


def key(heading: str) -> str:
    return re.sub(r"[\W_]", "", heading.lower())


def kind(heading: str) -> str | None:
    """What a column of this name holds, if the name is a known one."""
    name = key(heading)
    return next((found for found, pattern in _KINDS.items() if re.fullmatch(pattern, name)), None)
