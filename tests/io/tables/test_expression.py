import gzip
import logging
import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from saved_tables import GENES, SAMPLES, STYLES, VALUES, as_text, layouts, piped, read_genes, refused, save

from mobs_cli import limits
from mobs_cli.io.bgzf import writer as bgzf
from mobs_cli.io.tables import text
from mobs_cli.io.tables.expression import open_expression, resolve_ids
from mobs_cli.io.tables.reader import TableOptions

LAYOUTS = layouts()


@pytest.fixture
def read(tmp_path):
    def read(content, *ids, **flags):
        samples, genes = read_genes(save(tmp_path, content), ids, TableOptions(**flags))
        return dict(zip(samples, genes[0].values.tolist(), strict=True))

    return read


@pytest.mark.parametrize("style", STYLES)
@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_layout_in_every_style(tmp_path, layout, style):
    path = save(tmp_path, STYLES[style](LAYOUTS[layout]))
    samples, (gene,) = read_genes(path, [GENES[1]], TableOptions())
    assert (samples, gene.id) == (SAMPLES, GENES[1])
    assert_array_equal(gene.values, VALUES[1])
    if not layout.startswith("two-column"):
        with open_expression(path, TableOptions()) as table:
            assert (table.samples, [gene.id for gene in table.index()]) == (SAMPLES, GENES)
            assert_array_equal([gene.values for gene in table.genes(None)], VALUES)


@pytest.mark.parametrize("layout", ["bed6", "samples-by-genes"])
@pytest.mark.parametrize("style", ["clean", "bgzf"])
def test_pipes(layout, style):
    with piped(STYLES[style](LAYOUTS[layout])) as path:
        samples, genes = read_genes(path, [GENES[3], "ENSG00000183172"], TableOptions())
    assert (samples, [gene.id for gene in genes]) == (SAMPLES, [GENES[3], GENES[0]])
    assert_array_equal([gene.values for gene in genes], VALUES[[3, 0]])
    with piped(STYLES[style](LAYOUTS[layout])) as path, open_expression(path, TableOptions()) as table:
        assert (table.layout, len(table.index())) == (layout, 4)
        assert_array_equal([gene.values for gene in table.genes({GENES[3], GENES[0]})], VALUES[[0, 3]])


@pytest.mark.parametrize("style", ["crlf", "utf-16", "cp1252", "bom", "gzip", "bgzf"])
def test_block_boundaries_fall_anywhere(read, monkeypatch, style):
    monkeypatch.setattr(text, "BLOCK_BYTES", 3)
    found = read(STYLES[style](LAYOUTS["bed4"]), GENES[3])
    assert found == dict(zip(SAMPLES, VALUES[3], strict=True))


def test_positions_are_from_one_and_anchored_on_the_tss(tmp_path):
    rows = (
        "#chr start end id gid strand a b\n1 99 200 p . + 1 2\n1 99 200 m . - 1 2\nX 1e+05 1e+05 z . . 1 2\n"
    )
    with open_expression(save(tmp_path, rows), TableOptions()) as table:
        found = [(gene.chrom, gene.start, gene.end, gene.strand, gene.anchor) for gene in table.index()]
    assert found == [
        ("1", 100, 200, "+", 100),
        ("1", 100, 200, "-", 200),
        ("X", *[100_000] * 2, None, 100_000),
    ]


def test_one_gene_does_not_load_the_table(tmp_path):
    values = "\t1.2345" * 500
    rows = "".join(f"g{i}{values}\n" for i in range(5000))
    path = save(tmp_path, "gene" + "".join(f"\ts{i}" for i in range(500)) + "\n" + rows)
    tracemalloc.start()
    _, (gene,) = read_genes(path, ["g4321"], TableOptions())
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert (gene.values == 1.2345).all()
    assert peak < len(rows) / 2


def test_100000_samples(read):
    names = [f"{i:06d}" for i in range(100_000)]
    found = read(f"gene,{','.join(names)}\ng,{','.join(names)}\n")
    assert found == {name: int(name) for name in names}


@pytest.mark.parametrize(
    ("content", "ids", "flags"),
    [
        ("gene a b\ng 1.5 2\n", (), {}),
        ("a 1.5\nb 2\n", (), {}),
        ("x\na 1.5\nb 2\n", ("any",), {}),
        ("donor_no 7157\na 1.5\nb 2\n", ("7157",), {}),
        ("F a 1.5\nF b 2\n", (), {}),
        ("gene,a,b\ng,1.5,2,\n", (), {}),
        ("FID IID\tg\nF a\t1.5\nF b\t2\n", (), {}),
        ("#FID IID PAT MAT g\nF a 0 0 1.5\nF b 0 0 2\n", (), {}),
        ("sample a b\nTP53 1.5 2\nMYC 0 0\n", ("TP53",), {}),
        ("id TP53 MYC\na 1.5 0\nb 2 0\n", ("TP53",), {}),
        ("gene a b\nh 0 0\ngene a b\ng 1.5 2\n", ("g",), {}),
        ("sample,g\na,1.5\nb,2\nTotal,3.5\n", (), {}),
        (",,sample,g\n,,a,1.5\n,,b,2\n", (), {}),
        ("sample,g\n=\"a\",1.5\n'b',2\n", (), {}),
        ("sample g\na 1,5\nb 2,0\n", (), {}),
        ("a 1,5\nb 2,0\n", (), {"delimiter": "space"}),
        ("gene\ta\tb\ng\t1,500\t2,000\n", (), {"decimal": "comma"}),
        ("gene\ta\tb\ng\t1,500\t2,000\nh\t0,25\t1\n", ("g",), {}),
        ("gene\ta\tb\ng\t1.500\t2\nh\t0.25\t1\n", ("g",), {"delimiter": "comma", "decimal": "comma"}),
        ("#chr start end id x y a b\n1 1 2 g . . 1.5 2\n", (), {"layout": "bed6"}),
    ],
)
def test_small_tables(read, content, ids, flags):
    assert read(content, *ids, **flags) == {"a": 1.5, "b": 2}


def test_thousands_separators(read):
    assert read("gene\ta\tb\ng\t1,500\t2,000.25\n") == {"a": 1500, "b": 2000.25}
    assert read("gene;a;b\ng;1.500;\u22122.000,25\n") == {"a": 1500, "b": -2000.25}
    assert read("gene\ta\tb\ng\t1,500\t2\n", decimal="point") == {"a": 1500, "b": 2}


def test_code_pages(read, caplog):
    content = "sample,g\nЮлия,1\nb,2\n".encode("cp1251")
    assert "Юлия" in read(content, encoding="cp1251")
    assert not caplog.text
    read(content)
    assert "--encoding" in caplog.text


def test_plink_missing_code(read, caplog):
    assert np.isnan(read("FID IID g\n0 a -9\n0 b 2\n")["a"])
    assert "-9 is read as missing" in caplog.text
    assert np.isnan(read("g IID FID\n-9 a 0\n2 b 0\n")["a"])
    doubtful = "FID IID g\n0 a -9\n0 b -8.7\n"
    with refused("--layout plink"):
        read(doubtful)
    assert np.isnan(read(doubtful, layout="plink")["a"])
    assert read(doubtful, layout="samples-by-genes")["a"] == -9
    assert read("sample g\na -9\nb 2\n")["a"] == -9


def test_what_is_passed_over_is_said(read, caplog):
    caplog.set_level(logging.INFO)
    read("My pilot\ngene\tsymbol\ta\tb\ng\tX\t1\t2\nh\tY\t1\t2\nh\tY\t1\t2", "g")
    for said in (
        "line 1 is taken for a title",
        "samples: symbol",
        "duplicate IDs: h",
        "line 5 has no line end",
    ):
        assert said in caplog.text


LONG = "gene\ta\tb\n" + "".join(f"g{i}\t{i}.5\t2\n" for i in range(300))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("gene a b\n", "line 1: the table has no genes"),
        ("\u200b\ng2\n", "one column"),
        ("g1\ng2\n", "one column"),
        (LONG + "h\t1\n", "line 302: 2 columns, but line 1 has 3"),
        (LONG + "h\t1\t2\t3\n", "line 302: 4 columns"),
        (LONG + "g1\t1\t2\n", r"line 302: duplicate gene IDs \(g1\)"),
        ("gene a b c\ng1 1 2\ng2 1 2\n", "line 2: 3 columns"),
        ("gene a\ng1 1 2\ng2 1 2\n", "line 2: 3 columns"),
        ("mRNA a b c\ng0 1 2\ng1 3 4\ng2 5 6\n", "line 2: 3 columns"),
        ("sample,g1\na,1,5\nb,2,5\n", "line 2: .* decimal commas"),
        ("a,b,c\ng1,1,2,\ng2,1,2,\n", "line 1: .* may be shifted"),
        ("gene a b a\ng1 1 2 3\n", r"line 1: duplicate sample IDs \(a\)"),
        ("sample g1\na 1\nb 2\na 3\n", r"line 4: duplicate sample IDs \(a\)"),
        ("sample g1 g1\na 1 1\nb 2 2\n", "line 1: duplicate gene IDs"),
        ("gene,a,,b\ng1,1,2,3\n", "line 1: a sample has no ID"),
        ("gene a b\ng1 1 -Inf\n", "line 2, column b: '-Inf' is infinite"),
        ("gene a b\ng1 1 1e999\n", "line 2, column b: .* infinite"),
        ("gene a b\ng1 1 1_0\n", "line 2, column b: '1_0' is not a number"),
        ("sample g1\na 1\nb #DIV/0!\n", "line 3, column g1: .* not a number"),
        ('gene,a,b\ng1,"1,2\n', "line 2: a quote is not closed"),
        ("gene\ta\tb\ng1\t1,500\t2\n", "line 2, column a: .* --decimal"),
        ("gene;a;b\ng1;1.500;2\n", "--decimal"),
        ("a 1,5\nb 2,5\n", "--delimiter"),
        ("g0 0.5 1.5\ng1 1 2\n", "values where the header should be"),
        ("chr1 5 6 g1 1 2\nchr1 7 8 g2 1 2\n", "no header"),
        ("#chr start end id a b\n1 9 5 g1 1 2\n", "line 2: 1:9-5 is not an interval"),
        ("#chr start end id a b\n1 -1 5 g1 1 2\n", "line 2: '-1' is not a position"),
        ("#chr start end id a b c\n1 1 5 g1 1 . 2\n", "--layout bed6 or bed4"),
        ("id g1 g2\ng1 1 2\ng3 1 2\n", "--layout"),
        ("a b gene\n1 2 g1\n", "move it first"),
        ("#1.2\n2 2\nName Description a b\ng1 x 1 2\n", "line 4: the GCT ends after 1 genes"),
        ("#1.2\n1 3\nName Description a b\ng1 x 1 2\n", "line 2: 3 samples are declared"),
        (gzip.compress(LONG.encode(), mtime=0)[:-30], "truncated at byte .* inside the compressed data"),
        (gzip.compress(LONG.encode(), mtime=0)[:-8] + bytes(8), "compressed data .* is corrupt"),
        (bgzf.compress(LONG.encode()), "without the BGZF end-of-file block"),
        (LONG.encode("utf-16")[:-1], "line 301: the text is cut"),
        (LONG.encode() + bytes(50), "line 302: binary"),
        (b"PK\x03\x04" + bytes(50), "workbook"),
        ("##fileformat=VCFv4.2\n", "a VCF"),
    ],
    ids=lambda value: str(value)[-30:],
)
def test_faults(read, content, message):
    with refused(message):
        read(content, "g1")


def test_limits(read, monkeypatch):
    monkeypatch.setattr(limits, "MAX_SAMPLES", 5)
    for layout, line in (("bed4", 1), ("samples-by-genes", 7)):
        with refused(f"line {line}: more than the limit of 5 samples"):
            read(as_text(LAYOUTS[layout]), GENES[0])
    for delimiter in "\t ":
        with refused("line 1: more than the limit of 5 columns"):
            read(f"a{delimiter}" * 200)
    monkeypatch.setattr(limits, "MAX_LINE_BYTES", 1000)
    with refused("line 2: longer than the limit"):
        read(gzip.compress(b"gene a b\n" + b"1" * 5000, mtime=0))


def test_bad_paths_and_encodings(tmp_path, read):
    for path in (tmp_path, tmp_path / "absent"):
        with refused("cannot read"):
            read_genes(str(path), [], TableOptions())
    for name in ("klingon", "zlib", "rot13"):
        with refused("unknown encoding"):
            read(LONG, encoding=name)


@pytest.mark.parametrize("layout", ["bed4", "samples-by-genes"])
def test_choosing_genes(read, layout):
    with refused("--gene"):
        read(as_text(LAYOUTS[layout]))
    with refused("did you mean ENSG00000183172.8"):
        read(as_text(LAYOUTS[layout]), "ENSG00000183127")


def test_resolve_ids():
    known = ["A.1", "B.1", "B.2", "C", "C.1", "TP53"]
    assert resolve_ids(["C", "A", "B.2"], known, "t") == ["C", "A.1", "B.2"]
    for typed, message in (
        ("B", r"several genes \(B.1, B.2\)"),
        ("A.2", r"mean A.1\?"),
        ("tp53", "mean TP53"),
    ):
        with refused(message):
            resolve_ids([typed], known, "t")


def test_the_index_names_duplicates(tmp_path):
    path = save(tmp_path, LONG + "g7\t1\t2\ng9\t1\t2\n")
    with open_expression(path, TableOptions()) as table, refused(r"line 302: duplicate gene IDs \(g7, g9\)"):
        table.index()
