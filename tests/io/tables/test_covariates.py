import numpy as np
import pytest
from numpy.testing import assert_array_equal
from saved_tables import SAMPLES, STYLES, VALUES, as_text, piped, read_covariates, read_genes, refused, save

from mobs_cli.io.tables.reader import TableOptions
from mobs_cli.io.tables.samples import read_groups, read_names, read_sample_map

SITES = ["b", "a", "c", np.nan, "a", "c"]
ROWS = [[name, site, value] for name, site, value in zip(SAMPLES, SITES, VALUES[1].tolist(), strict=True)]
COLUMNS = [[name, *(row[i + 1] for row in ROWS)] for i, name in enumerate(["site", "PC1"])]
LAYOUTS = {
    "rows": [["sample", "site", "PC1"], *ROWS],
    "rows-short": [["site", "PC1"], *ROWS],
    "id-last": [["site", "PC1", "IID"], *([*row[1:], row[0]] for row in ROWS)],
    "columns": [["SampleID", *SAMPLES], *COLUMNS],
    "columns-short": [SAMPLES, *COLUMNS],
    "plink": [["#FID", "IID", "site", "PC1"], *(["0", *row] for row in ROWS)],
}
EXPECTED = np.array([[1, 0, 0, np.nan, 0, 0], [0, 0, 1, np.nan, 0, 1], VALUES[1]]).T


@pytest.fixture
def read(tmp_path):
    def read(content, known="abcd", categorical=(), **flags):
        return read_covariates(save(tmp_path, content), list(known), TableOptions(**flags), categorical)

    return read


@pytest.mark.parametrize("style", STYLES)
@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_layout_in_every_style(read, layout, style):
    found = read(STYLES[style](LAYOUTS[layout]), SAMPLES[::-1])
    assert (found.samples, found.names) == (SAMPLES, ["site=b", "site=c", "PC1"])
    assert_array_equal(found.values, EXPECTED)


def test_a_pipe():
    with piped(as_text(LAYOUTS["columns"])) as path:
        assert_array_equal(read_covariates(path, SAMPLES, TableOptions()).values, EXPECTED)


@pytest.mark.parametrize(
    "content",
    [
        "sample size\na 0.5\nb 2\nc 3\n",
        "a 0.5\nb 2\nc 3\n",
        "x\na 0.5\nb 2\nc 3\n",
        "F a 0.5\nF b 2\nF c 3\n",
        "a a 0.5\nb b 2\nc c 3\n",
        "id a b c\nsize 0.5 2 3\n",
    ],
)
@pytest.mark.parametrize("known", ["abc", "bc"])
def test_one_column_with_or_without_a_header(read, content, known):
    found = read(content, known)
    assert (found.samples, found.values.tolist()) == (list("abc"), [[0.5], [2], [3]])


def test_numbers_as_labels(read):
    found = read("id batch same\na 10 x\nb 2 x\nc 2.0 x\nd 1 x\n", categorical=["batch"])
    assert found.names == ["batch=2", "batch=10", "same=x"]
    assert found.values.T.tolist() == [[0, 1, 1, 0], [1, 0, 0, 0], [1, 1, 1, 1]]
    assert read("id batch\na 1\nb 1\nc 2\nd 2b\n", categorical=["batch"]).names == ["batch=2", "batch=2b"]
    with refused("no covariate bach: .* batch"):
        read("id batch\na 1\nb 2\n", categorical=["bach"])


def test_none_is_a_label_among_labels(read):
    assert read("id drug\na None\nb Aspirin\nc NA\nd None\n").names == ["drug=None"]


@pytest.mark.parametrize("typed", ["Oslo", "oslo.", "\uff4fslo"])
def test_labels_that_look_alike_are_reported(read, typed, caplog):
    assert len(read(f"id,site\na,oslo\nb,rome\nc,{typed}\nd,rome\n").names) == 2
    assert "look alike" in caplog.text


def test_a_no_break_space_is_a_space(read):
    assert read("id,site\na,New York\nb,Rome\nc,New\xa0York\nd,Rome\n").names == ["site=Rome"]


def test_plink_missing_code(read):
    assert_array_equal(read("FID IID age\n0 a -9\n0 b 30\n").values, [[np.nan], [30]])
    assert_array_equal(read("id age\na -9\nb 30\n").values, [[-9], [30]])


def test_orientation_with_numeric_ids(read):
    square = "id 1 2 3\n1 0 0 1\n2 5 6 7\n3 0 0 2\n"
    with refused("--covariates-layout"):
        read(square, "123")
    assert read(square, "123", covariates_layout="covariates-by-samples").values[0].tolist() == [0, 5, 0]
    assert read(square, "123", covariates_layout="samples-by-covariates").values[0].tolist() == [0, 0, 1]
    assert read("id 1 2 3 4\n1 5 6 7 8\n", "1234").values.shape == (4, 1)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("id age\na 30\nb 4O\nc 50\n", "line 3: covariate age has '4O'.*--categorical age"),
        ("id a b c\nage 30 unknown 50\n", "line 2: covariate age has 'unknown'"),
        ("id a b c d e\nage 30 nd nd nd 50\n", "line 2: covariate age has 'nd'"),
        ("id purity\na 30%\nb 45%\nc 30%\n", "line 2: covariate purity"),
        ("id age\na 30\nb inf\n", "line 3, column age: .* infinite"),
        ("id age\na NA\nb NA\n", "missing for every sample"),
        ("id tube\na w\nb x\nc y\nd z\n", "4 labels in 4 samples"),
        ("id age age\na 1 2\nb 1 2\n", "duplicate covariate IDs"),
        ("id age\na 1\nb 2\na 3\n", "line 4: duplicate sample IDs"),
        ("id age sex\na 1 M\nb 2\n", "line 3: 2 columns"),
        ("id age\nx 1\ny 2\n", "no samples shared"),
        ("id a b\n", "only one line"),
    ],
)
def test_faults(read, content, message):
    with refused(message):
        read(content)


NAME_LISTS = {
    "headed": [["sample_id"], *([name] for name in SAMPLES)],
    "keep": [["F", name] for name in SAMPLES],
    "keep-headed": [["#FID", "IID"], *(["F", name] for name in SAMPLES)],
    "fam": [[name, name, "0", "0", "1", "-9"] for name in SAMPLES],
    "described": [["IID", "population"], *([name, "CEU"] for name in SAMPLES)],
}


@pytest.mark.parametrize("style", STYLES)
@pytest.mark.parametrize("layout", NAME_LISTS)
def test_lists_in_every_style(tmp_path, layout, style):
    assert read_names(save(tmp_path, STYLES[style](NAME_LISTS[layout])), TableOptions()) == SAMPLES


@pytest.mark.parametrize(
    ("content", "names"),
    [
        ("007\n 7 \n\n007\n", ["007", "7"]),
        ("TP53\nIDS\nMYC\n", ["TP53", "IDS", "MYC"]),
        ("Sample 1\nSample 2\n", ["Sample 1", "Sample 2"]),
        ("TP53 MYC\n", ["TP53", "MYC"]),
        ("a,b,c\n", ["a", "b", "c"]),
        ("ENSG00000141510 TP53\nENSG00000136997 MYC\n", ["ENSG00000141510", "ENSG00000136997"]),
        ('"","x"\n"1","a"\n"2","b"\n', ["a", "b"]),
        ("a CEU\nb CEU\n", ["a", "b"]),
        ("age,sample\n30,a\n40,b\n", ["a", "b"]),
        ("chrom start gene_id\n1 5 a\n1 9 b\n", ["a", "b"]),
        ("a,patient\nb,control\nc,patient\n", ["a", "b", "c"]),
    ],
)
def test_plain_lists(tmp_path, content, names):
    assert read_names(save(tmp_path, content), TableOptions()) == names


@pytest.mark.parametrize("style", STYLES)
@pytest.mark.parametrize("header", [[], [["sample", "genotype"]]])
def test_maps_in_every_style(tmp_path, header, style):
    pairs = [[name, f"0{name}x"] for name in SAMPLES]
    found = read_sample_map(save(tmp_path, STYLES[style](header + pairs)), TableOptions())
    assert found == dict(pairs)


@pytest.mark.parametrize(
    ("reader", "content", "message"),
    [
        (read_names, "# none\n", "no names"),
        (read_names, "F a\nF b\nF\n", "line 3"),
        (read_sample_map, "a x\nb y\na z\n", "line 3: a is mapped to both x and z"),
        (read_groups, "a\nb\n", "line 1: .* a phenotype's ID and its group's"),
        (read_sample_map, "a\nb\n", "line 1: .* two columns"),
    ],
)
def test_faults_of_lists(tmp_path, reader, content, message):
    with refused(message):
        reader(save(tmp_path, content), TableOptions())


def test_notes_may_run_over_several_lines(tmp_path):
    text = 'notes,id,age,more\nfine,a,30,"one\n\n""two"", three"\n5" tube,b,40,\n"",c,50,"x\ny"\n'
    found = read_covariates(save(tmp_path, text), "abc", TableOptions(), only=["age"])
    assert (found.samples, found.values.tolist()) == (list("abc"), [[30], [40], [50]])


def test_the_ids_may_be_in_any_column_of_a_sheet(tmp_path):
    text = "age,tube,Animal,sex\n30,t1,a,F\n40,t2,b,M\n35,,Average,\n"
    found = read_covariates(save(tmp_path, text), "ab", TableOptions(), only=["age", "sex"])
    assert (found.samples, found.values.tolist()) == (list("ab"), [[30, 0], [40, 1]])


@pytest.mark.parametrize(
    "content",
    [
        "a x CEU\nb y YRI\n",
        "sample,genotype,note\na,x,\nb,y,thawed twice\n",
        "a,x\nb,y,thawed twice\n",
        '"","rna","dna"\n"1","a","x"\n"2","b","y"\n',
        '"rna" "dna"\n"1" "a" "x"\n"2" "b" "y"\n',
        ",sample,dna,note\n0,a,x,ok\n1,b,y,ok\n",
    ],
)
def test_maps_with_further_columns(tmp_path, content):
    assert read_sample_map(save(tmp_path, content), TableOptions()) == {"a": "x", "b": "y"}


@pytest.mark.parametrize("gap", ["NA", ".", "", "-", "nan", "None"])
def test_a_missing_group_is_no_group(tmp_path, caplog, gap):
    found = read_groups(save(tmp_path, f"a\t{gap}\nb\tG\nc\t{gap}\nd\tG\ne\t{gap}\n"), TableOptions())
    assert found == {"b": "G", "d": "G"} and "count as not listed: a, c, e" in caplog.text


OXFORD = "ID_1 ID_2 missing age centre ill\n0 0 0 C D B\nF a 0 30 2 1\nF b 0.1 41 1 0\nG c 0 NA 2 0\n"


@pytest.mark.parametrize("text", [OXFORD, "ID age centre ill\n0 C D B\na 30 2 1\nb 41 1 0\nc NA 2 0\n"])
def test_an_oxford_sample_file_gives_its_covariates_by_type(read, text, tmp_path):
    found = read(text)
    assert (found.samples, found.names) == (list("abc"), ["age", "centre=2"])
    assert_array_equal(found.values, [[30, 1], [41, 0], [np.nan, 1]])
    assert read_covariates(save(tmp_path, text), "abc", TableOptions(), only=["ill"]).names == ["ill"]
    samples, (trait,) = read_genes(save(tmp_path, text), ["ill"], TableOptions())
    assert (samples, trait.values.tolist()) == (list("abc"), [1, 0, 0])
