import gzip

import numpy as np
import pytest
from saved_tables import STYLES, as_text, piped, refused, save

from mobs_cli.io.tables.expression import Gene, open_expression
from mobs_cli.io.tables.positions import chosen_genes, place_genes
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
    genes = place_genes([Gene(name, np.empty(0), "9", 9, 9) for name in ids], path, TableOptions())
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
