import gzip

import numpy as np
import pytest
from saved_tables import STYLES, as_text, piped, refused, save

from mobs_cli.io.tables.expression import Gene, open_expression
from mobs_cli.io.tables.positions import GenePositions, chosen_genes
from mobs_cli.io.tables.reader import TableOptions

PLUS, MINUS = "ENSG00000000011", "ENSG00000000022"
FIELDS = [
    {"id": PLUS, "chrom": "1", "start": "5000", "end": "9000", "strand": "+", "sign": "1", "tss": "5000"},
    {"id": MINUS, "chrom": "X", "start": "120", "end": "20000", "strand": "-", "sign": "-1", "tss": "20000"},
]
FIELDS[0] |= {"name": "ABC1", "zero": "4999", "other": "9000", "width": "4001", "row": "1"}
FIELDS[1] |= {"name": "DEF2", "zero": "119", "other": "120", "width": "19881", "row": "2"}
EXPECTED = [("1", 5000), ("X", 20000), (None, None)]
# A header, with | between its cells, and the fields below it.
FORMS = {
    "plain": ("gene_id|chr|start|end|strand", "id chrom start end strand"),
    "any order": ("strand|symbol|end|start|gene|chrom", "strand name end start id chrom"),
    "signs": ("gene|chr|start|strand", "id chrom tss sign"),
    "length": ("gene|chrom|length|tss", "id chrom width tss"),
    "tss and ends": ("gene|chrom|start|end|tss", "id chrom start end tss"),
    "biomart": (
        "Gene stable ID|Gene name|Chromosome/scaffold name|Gene start (bp)|Gene end (bp)|Strand",
        "id name chrom start end sign",
    ),
    "biomaRt": (
        "ensembl_gene_id|chromosome_name|start_position|end_position|strand",
        "id chrom start end sign",
    ),
    "granges": ("seqnames|start|end|width|strand|gene_id", "chrom start end width strand id"),
    "row names": ("seqnames|start|end|width|strand", "id chrom start end width strand"),
    "row numbers": ("|geneid|chr|left|right", "row id chrom tss tss"),
    "ucsc": ("#name|chrom|strand|txStart|txEnd", "id chrom strand zero end"),
    "five to three": ("gene|chr|start|end", "id chrom tss other"),
    "bed": ("#chr|start|end|id|score|strand", "chrom zero end id width strand"),
    "bare bed": (None, "chrom zero end id width strand"),
    "bare": (None, "id chrom start end name strand"),
    "bare signs": (None, "id chrom tss sign"),
    "bare strand first": (None, "id chrom strand start end"),
}


def rows(form):
    header, fields = FORMS[form]
    body = [[gene[field] for field in fields.split()] for gene in FIELDS]
    return [header.split("|"), *body] if header else body


def placed(path, ids=(f"{PLUS}.4", MINUS, "AC1.1")):
    genes = [Gene(name, np.empty(0), "9", 9, 9) for name in ids]
    genes = GenePositions(genes, path, TableOptions()).place(genes)
    return [(gene.chrom, gene.anchor) for gene in genes]


@pytest.mark.parametrize("form", FORMS)
def test_every_form_in_every_style(tmp_path, form):
    has_gaps = any(" " in cell or not cell for cell in rows(form)[0])
    for style in STYLES.keys() - ({"spaces", "aligned"} if has_gaps else set()):
        assert placed(save(tmp_path, STYLES[style](rows(form)))) == EXPECTED, style


def annotation(attributes, features=(("gene", 0), ("transcript", 30), ("exon", 90))):
    lines = [["##description: a toy"]]
    for gene in FIELDS:
        for feature, inset in features:
            ends = int(gene["start"]) + inset, int(gene["end"]) - inset
            notes = attributes.format(**gene) if feature == "gene" or "=" not in attributes else "Parent=g"
            lines.append([gene["chrom"], "toy", feature, *ends, ".", gene["strand"], ".", notes])
    return as_text(lines)


GTF = 'gene_id "{id}.7"; transcript_id "T{row}"; gene_name "{name}";'
ANNOTATIONS = {
    "gencode": annotation(GTF),
    "exons": annotation(GTF, [("exon", 50), ("exon", 0)]),
    "copy on Y": annotation(GTF) + f'Y\ttoy\tgene\t7\t9\t.\t-\t.\tgene_id "{MINUS}.7";\n',
    "ensembl gff3": annotation("ID=gene:{id};Name={name};biotype=lncRNA") + "##FASTA\n>1\nACGT\n",
    "padded gff3": annotation("ID=gene:{id};Name={name} "),
    "gencode gff3": annotation("ID={id}.2;gene_id={id}.2;gene_name={name}"),
}


@pytest.mark.parametrize("form", ANNOTATIONS)
def test_annotations_place_genes_by_id_or_name(tmp_path, form):
    with piped(gzip.compress(ANNOTATIONS[form].encode())) as path:
        assert placed(path) == EXPECTED
    assert placed(save(tmp_path, ANNOTATIONS[form]), ["ABC1", "DEF2", "x"]) == EXPECTED


def test_transcripts_have_their_own_starts(tmp_path):
    assert placed(save(tmp_path, ANNOTATIONS["gencode"]), ["T1", "T2"]) == [("1", 5030), ("X", 19970)]


def test_biomart_with_a_row_for_each_transcript(tmp_path):
    text = "Gene stable ID,Transcription start site (TSS),Chromosome/scaffold name,Gene start (bp)\n"
    assert placed(save(tmp_path, f"{text}g,60,1,50\ng,70,1,50\nh,95,2,90\n"), "gh") == [("1", 50), ("2", 95)]


@pytest.mark.parametrize("cell", ["100000", "1e+05", "100000.0", "100,000", "100 000"])
def test_spellings_of_a_position(tmp_path, cell):
    assert placed(save(tmp_path, f"7\t7\t{cell}\n8\tNA\tNA\n"), "78") == [("7", 100000), (None, None)]


@pytest.mark.parametrize("content", [ANNOTATIONS["gencode"], as_text(rows("biomart"))], ids=["gtf", "table"])
def test_genes_are_chosen_by_name(tmp_path, content):
    (tmp_path / "e").write_text(f"gene a b\n{PLUS} 1 2\n{MINUS} 3 4\n")
    with open_expression(str(tmp_path / "e"), TableOptions()) as expression:
        (gene,) = chosen_genes(expression, ["DEF2"], save(tmp_path, content), TableOptions())
        assert (gene.id, gene.anchor) == (MINUS, 20000)
        with refused("no gene def2: did you mean DEF2"):
            chosen_genes(expression, ["def2"], save(tmp_path, content), TableOptions())
        with refused("ABC1 matches several genes"):
            chosen_genes(
                expression, ["ABC1"], save(tmp_path, content.replace("DEF2", "ABC1")), TableOptions()
            )


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x\t1\t100\n", "names none of the genes"),
        ("g\t1\tnear\n", "line 1.*not a position"),
        ("g\t1\n", "line 1.*not a position"),
        ("g\t1\t5.000\n", "line 1.*not a position"),
        ("g\t1\t100\t50\t+\n", "not an interval"),
        ("1\t100\t50\tg\n", "not an interval"),
        ("g\t1\t100\ng\t1\t200\n", "line 2.*second position"),
        ("gene\tchr\tpos\tstrand\ng\t1\t100\tup\n", "line 2: 'up' is not a strand"),
        ("gene\tchr\tlength\twhere\ng\t1\t100\t900\n", "does not say where the genes lie"),
        ('1\ttoy\tgene\t7\t9\t.\t-\t.\tgene_id "g";\n1\ttoy\tge\n', "line 2: this is not a GTF"),
    ],
)
def test_faults(tmp_path, text, message):
    with refused(message):
        placed(save(tmp_path, text), "g")


def records(*lines):
    """Write `feature start end strand attributes` as records on contig 1."""
    cells = (line.split(" ", 4) for line in lines)
    return as_text(
        [["1", "toy", kind, start, end, ".", strand, ".", notes] for kind, start, end, strand, notes in cells]
    )


REFSEQ = records(
    "gene 900 967 - ID=gene-MIR9;Dbxref=GeneID:77,HGNC:1;Name=MIR9;gene=MIR9",
    "primary_transcript 900 960 - ID=rna-NR_2.1;Parent=gene-MIR9;gene=MIR9",
    "miRNA 900 922 - ID=rna-MIR9;Parent=rna-NR_2.1;gene=MIR9",
    "exon 900 922 - ID=exon-MIR9-1;Parent=rna-MIR9;gene=MIR9",
)
EXONS = records(
    'exon 300 400 - gene_id "g"; transcript_id "t1"; gene_name "ABC";',
    'exon 100 200 - gene_id "g"; transcript_id "t1"; gene_name "ABC";',
    'exon 100 250 - gene_id "g"; transcript_id "t2"; gene_name "ABC";',
)
NO_GENES = records(
    "mRNA 50 90 + ID=t1;geneID=g;gene_name=ABC",
    "mRNA 20 70 + ID=t2;geneID=g;gene_name=ABC",
    "mRNA 500 700 - ID=t3;Parent=h",
    "exon 800 900 + Parent=t4,t5;gene_id=k",
)
COPIES = records(
    'transcript 50 60 - gene_id "strands"; transcript_id "NR_1";',
    'transcript 80 90 + gene_id "strands"; transcript_id "NR_1";',
    'exon 100 200 + gene_id "far"; transcript_id "a";',
    'exon 900000 900100 + gene_id "far"; transcript_id "b";',
    'exon 100 200 + gene_id "tandem"; transcript_id "NR_3";',
    'exon 5100 5200 + gene_id "tandem"; transcript_id "NR_3_2";',
    'exon 100 200 + gene_id "long"; transcript_id "c";',
    'exon 900000 900100 + gene_id "long"; transcript_id "c";',
)
LIFTED = records('gene 20 50 + gene_id "ENSG01.5_4";', 'gene 70 90 + gene_id "ENSG02.3";')


@pytest.mark.parametrize(
    ("text", "anchors"),
    [
        (REFSEQ, {"MIR9": 967, "NR_2.3": 960}),
        (REFSEQ, {"gene-MIR9": 967, "rna-MIR9": 922}),
        (REFSEQ, {"77": 967}),
        (EXONS, {"g": 400, "t1": 400, "t2": 250}),
        (EXONS, {"ABC": 400}),
        (NO_GENES, {"g": 20, "h": 700, "k": 800, "t1": 50, "t5": 800}),
        (NO_GENES, {"ABC": 20}),
        (COPIES, {"strands": None, "far": None, "tandem": None, "long": 100}),
        (LIFTED, {"ENSG01.5": 20, "ENSG02.3_2": 70, "ENSG01": 20}),
    ],
    ids=lambda value: "+".join(value) if isinstance(value, dict) else "",
)
def test_the_ids_and_gaps_of_real_annotations(tmp_path, text, anchors):
    assert [anchor for _, anchor in placed(save(tmp_path, text), anchors)] == list(anchors.values())
