"""Whatever Python's csv module writes is read back, and no damage gives anything but a one-line error."""

import csv
import io
from contextlib import closing

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal
from saved_tables import GENES, SAMPLES, STYLES, layouts, read_covariates, read_genes, save

from mobs_cli.errors import MobsError
from mobs_cli.io.genotypes.source import ReadOptions
from mobs_cli.io.tables.dialect import split_cells
from mobs_cli.io.tables.expression import open_expression
from mobs_cli.io.tables.predictors import open_predictors
from mobs_cli.io.tables.reader import TableOptions
from mobs_cli.io.tables.samples import read_names, read_sample_map

seeded = settings(
    max_examples=100, derandomize=True, database=None, deadline=None, suppress_health_check=list(HealthCheck)
)
LAYOUTS = list(layouts().values())
names = st.text('07Zq é,;"|.-', max_size=6).map(lambda middle: f"0{middle}z")
numbers = st.floats(allow_infinity=False)


def written(rows, delimiter, quoting=csv.QUOTE_MINIMAL, end="\n"):
    text = io.StringIO()
    csv.writer(text, delimiter=delimiter, quoting=quoting, lineterminator=end).writerows(rows)
    return text.getvalue()


@seeded
@given(
    st.lists(st.text('a1 ,;"', max_size=4), min_size=2, max_size=5), st.sampled_from("\t,;"), st.booleans()
)
def test_splitting_undoes_csv(cells, delimiter, quote_all):
    line = written([cells], delimiter, csv.QUOTE_ALL if quote_all else csv.QUOTE_MINIMAL, "")
    assert split_cells(line, delimiter) == cells
    assert split_cells(line, delimiter, 1)[0] == cells[0]


@seeded
@given(
    st.lists(names, min_size=2, max_size=5, unique=True),
    st.data(),
    st.sampled_from("\t,; "),
    st.sampled_from(["\n", "\r\n", "\r"]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-32", "cp1252"]),
    st.booleans(),
)
def test_round_trip(tmp_path, samples, data, delimiter, end, encoding, transposed):
    row = st.lists(numbers, min_size=len(samples), max_size=len(samples))
    values = data.draw(st.lists(row, min_size=2, max_size=4))
    rows = [["id", *samples], *([gene, *row] for gene, row in zip(GENES, values, strict=False))]
    rows = list(zip(*rows, strict=True)) if transposed else rows
    path = save(tmp_path, written(rows, delimiter, csv.QUOTE_NONNUMERIC, end).encode(encoding))
    found, genes = read_genes(path, GENES[: len(values)], TableOptions(decimal="point"))
    assert found == samples
    assert_array_equal([gene.values for gene in genes], values)


def _predictors(path):
    with closing(open_predictors(path, ReadOptions(), TableOptions())) as source:
        return [source.decode(task.payload) for task in source.tasks()]


@seeded
@given(
    st.lists(st.lists(st.sampled_from([*"0128.", "NA", "", "10", "1.0"]), min_size=3, max_size=3), min_size=1)
)
def test_the_fast_path_equals_reading_each_cell(tmp_path, rows):
    text = written([["id", *"abc"], *([f"v{i}", *row] for i, row in enumerate(rows))], "\t")
    expected = [[-1 if cell in ("NA", ".", "") else float(cell) for cell in row] for row in rows]
    assert _predictors(save(tmp_path, text))[0].calls.tolist() == expected


def _all_genes(path):
    with open_expression(path, TableOptions()) as table:
        assert all(len(gene.values) == len(table.samples) for gene in table.genes(None))
        table.index()


READERS = (
    _all_genes,
    _predictors,
    lambda path: read_genes(path, [GENES[1]], TableOptions()),
    lambda path: read_covariates(path, SAMPLES, TableOptions()),
    lambda path: read_names(path, TableOptions()),
    lambda path: read_sample_map(path, TableOptions()),
)
scraps = st.lists(
    st.sampled_from([*"\t,; \n\r\"'#.-1a\xa0\x0c\u0663", "FID", "IID", "chr", "#1.2", "NA", "007", "\n\n"]),
    max_size=12,
).map(lambda pieces: "".join(pieces).encode())


def _survives(path):
    for reader in READERS:
        try:
            reader(path)
        except MobsError as error:
            assert "\n" not in str(error)


@seeded
@given(scraps, scraps, scraps)
def test_scraps_never_crash(tmp_path, first, second, third):
    _survives(save(tmp_path, b"\n".join([first, second, third])))


@seeded
@given(
    st.sampled_from(LAYOUTS),
    st.sampled_from(list(STYLES)),
    st.integers(0, 200),
    st.integers(0, 400),
    scraps | st.binary(max_size=3),
)
def test_damage_never_crashes(tmp_path, rows, style, start, length, patch):
    content = STYLES[style](rows)
    content = content.encode() if isinstance(content, str) else content
    _survives(save(tmp_path, content[:start] + patch + content[start + length :]))


@pytest.mark.parametrize("style", ["gzip", "bgzf"])
def test_no_cut_of_a_compressed_table_gives_other_values(tmp_path, style):
    content = STYLES[style](LAYOUTS[0])
    whole = read_genes(save(tmp_path, content), [GENES[3]], TableOptions())[1][0].values
    assert np.isfinite(whole).all()
    for size in range(len(content)):
        with pytest.raises(MobsError):
            read_genes(save(tmp_path, content[:size]), [GENES[3]], TableOptions())
