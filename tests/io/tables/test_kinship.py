import gzip
import subprocess

import numpy as np
import pytest
import zstandard
from numpy.testing import assert_allclose
from saved_tables import SAMPLES, STYLES, as_text, piped, refused, save
from small_study import needs, vcf_text

from mobs_cli.io.tables import kinship
from mobs_cli.io.tables.kinship import read_kinship
from mobs_cli.io.tables.reader import TableOptions

MATRIX = np.corrcoef(np.random.default_rng(3).normal(size=(6, 9))).round(4)
MATRIX = np.tril(MATRIX) + np.tril(MATRIX, -1).T
PLACES = [4, 0, 5, 2, 1]
EXPECTED = MATRIX[np.ix_(PLACES, PLACES)]
SQUARE = MATRIX.tolist()
TRIANGLE = [row[: i + 1] for i, row in enumerate(SQUARE)]
LOWER = MATRIX[np.tril_indices(6)]
PAIRS = [[i + 1, j + 1, 900, value] for i, row in enumerate(TRIANGLE) for j, value in enumerate(row)]
LABELLED = [["id", *SAMPLES], *([name, *row] for name, row in zip(SAMPLES, SQUARE, strict=True))]
FORMS = {
    "square.rel": as_text(SQUARE).encode(),
    "triangle.rel": as_text(TRIANGLE).encode(),
    "zeros.rel": as_text(np.tril(MATRIX).tolist()).encode(),
    "square.rel.gz": gzip.compress(as_text(SQUARE).encode(), mtime=0),
    "square.rel.bin": MATRIX.tobytes(),
    "single.rel.bin": MATRIX.astype("f4").tobytes(),
    "triangle.rel.bin": LOWER.tobytes(),
    "gcta.grm.bin": LOWER.astype("f4").tobytes(),
    "gcta.grm.gz": gzip.compress(as_text(PAIRS).encode(), mtime=0),
    "gemma.cXX.txt": as_text(SQUARE).encode(),
}
LISTS = [
    [["#FID", "IID"], *(["F", name] for name in SAMPLES)],
    [["#IID"], *([name] for name in SAMPLES)],
    [["F", name] for name in SAMPLES],
]


@pytest.fixture(autouse=True)
def narrow_bands(monkeypatch):
    monkeypatch.setattr(kinship, "BAND", 2)


def read(path, wanted=tuple(SAMPLES[place] for place in PLACES)):
    return read_kinship(str(path), lambda names: np.array([*map(names[0].index, wanted)]), TableOptions())


def write(folder, name, content, listed=LISTS[0]):
    (folder / name).write_bytes(content)
    (folder / f"{name.removesuffix('.gz').removesuffix('.bin')}.id").write_text(as_text(listed))
    return folder / name


@pytest.mark.parametrize("form", FORMS)
def test_every_form_with_every_list(tmp_path, form):
    for listed in LISTS:
        assert_allclose(read(write(tmp_path, form, FORMS[form], listed)), EXPECTED, atol=1e-7)


def test_a_prefix_as_gcta_takes_it(tmp_path):
    write(tmp_path, "gcta.grm.bin", FORMS["gcta.grm.bin"])
    assert_allclose(read(tmp_path / "gcta"), EXPECTED, atol=1e-7)


@pytest.mark.parametrize("style", STYLES)
def test_a_labelled_table_in_every_style(tmp_path, style):
    assert (read(save(tmp_path, STYLES[style]([LABELLED[0], *LABELLED[:0:-1]]))) == EXPECTED).all()


def test_r_renames_the_columns_and_not_the_rows():
    with piped(as_text([["X007", "X7", "José", "NA12878", "X1e5", "P.6"], *LABELLED[1:]])) as path:
        assert (read(path) == EXPECTED).all()


@needs("plink2")
@pytest.mark.parametrize(
    "form", ["rel", "rel square", "rel square0", "rel bin", "rel triangle bin4", "grm-bin"]
)
def test_what_plink2_writes(tmp_path, form):
    calls = np.random.default_rng(4).binomial(2, 0.4, (40, 60))
    names = [f"s{i}" for i in range(60)]
    (tmp_path / "g.vcf").write_text(vcf_text(calls, names))
    command = f"plink2 --vcf g.vcf --threads 1 --memory 640 --out k --make-{form}"
    subprocess.run(command.split(), cwd=tmp_path, check=True, capture_output=True)
    p = calls.mean(axis=1, keepdims=True) / 2
    z = ((calls - 2 * p) / np.sqrt(2 * p * (1 - p)))[:, ::-2]
    assert_allclose(read(tmp_path / "k", names[::-2]), z.T @ z / 40, atol=1e-5)


def changed(row, column, value):
    matrix = MATRIX.copy()
    matrix[row, column] = value
    return as_text(matrix.tolist()).encode()


FAULTS = {
    "not symmetric: 1e5 with 007 is 0.9 one way": ("k.rel", changed(4, 0, 0.9)),
    "no value for 1e5 with 007": ("k.rel", changed(4, 0, np.nan)),
    "5 rows for the 6 samples": ("k.rel", as_text(TRIANGLE[:5]).encode()),
    "line 1: 5 values, where": ("k.rel", as_text(MATRIX[:5, :5].tolist()).encode()),
    "line 1, column 2: 'x' is not a number": ("k.rel", as_text([[1, "x", 0, 0, 0, 0]] * 6).encode()),
    "80 bytes are not a matrix of the 6 samples": ("k.grm.bin", FORMS["gcta.grm.bin"][:-4]),
    "20 pairs do not fit": ("k.grm", as_text(PAIRS[:-1]).encode()),
    "not a relationship matrix": ("k.king", FORMS["square.rel"]),
}


@pytest.mark.parametrize("message", FAULTS)
def test_faults(tmp_path, message):
    with refused(message):
        read(write(tmp_path, *FAULTS[message]))


def test_faults_of_the_names(tmp_path):
    (tmp_path / "k.rel").write_bytes(FORMS["square.rel"])
    with refused("k.rel.id, which lists its samples, is missing"):
        read(tmp_path / "k.rel")
    with refused("does not name its samples"):
        read(save(tmp_path, FORMS["square.rel"]))
    with refused(r"5 rows and 6 columns do not name the same samples \(P-6\)"):
        read(save(tmp_path, as_text(LABELLED[:-1])))


@pytest.mark.parametrize("names", [SAMPLES, list("513624")], ids=["text", "numbers"])
@pytest.mark.parametrize("side", ["column", "header", "families", "numbered columns", "numbered rows"])
def test_names_on_one_side(tmp_path, names, side):
    named = [[name, *row] for name, row in zip(names, SQUARE, strict=True)]
    rows = {
        "column": named,
        "header": [names, *SQUARE],
        "families": [["F", *row] for row in named],
        "numbered columns": [[f"V{i + 1}" for i in range(6)], *named],
        "numbered rows": [["", *names], *([str(i), *row] for i, row in enumerate(SQUARE))],
    }[side]
    assert (read(save(tmp_path, as_text(rows)), [names[place] for place in PLACES]) == EXPECTED).all()


def test_zstd_as_plink2_names_it(tmp_path):
    write(tmp_path, "k.rel", b"").unlink()
    (tmp_path / "k.rel.zst").write_bytes(zstandard.compress(FORMS["triangle.rel"]))
    assert (read(tmp_path / "k") == EXPECTED).all()


def test_sparse_matrices_are_named(tmp_path):
    pairs = as_text([[i - 1, j - 1, value] for i, j, _, value in PAIRS])
    named = as_text([[SAMPLES[i - 1], SAMPLES[j - 1], value] for i, j, _, value in PAIRS])
    market = f"%%MatrixMarket matrix coordinate real symmetric\n6 6 21\n{pairs}"
    (tmp_path / "gcta.grm.sp").write_text(pairs)
    (tmp_path / "pairs.txt").write_text(named)
    listed = [
        write(tmp_path, name, text.encode()) for name, text in {"k.mtx": market, "k.txt": pairs}.items()
    ]
    for path in (*listed, tmp_path / "gcta", tmp_path / "pairs.txt"):
        with refused("this is a sparse matrix"):
            read(path)
