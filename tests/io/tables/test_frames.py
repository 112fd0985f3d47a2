"""Expression and positions that are DataFrames or AnnData."""

import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from saved_tables import refused
from scipy.sparse import csr_matrix

from mobs_cli.io.tables.expression import open_expression
from mobs_cli.io.tables.positions import chosen_genes
from mobs_cli.io.tables.reader import TableOptions

GENES = pd.DataFrame(np.arange(60.0).reshape(2, 30), ["ENSG01.2", "ENSG02"], [f"s{i}" for i in range(30)])
PLACES = pd.DataFrame(
    {"chr": [1.0, 2], "start": [100, 300], "end": [200, 400], "strand": ["+", "-"]}, GENES.index
)


def read(source, positions=None):
    with open_expression(source, TableOptions()) as table:
        genes = chosen_genes(table, (), positions, TableOptions())
        assert table.samples == list(GENES)
        assert_array_equal([gene.values for gene in table.genes()], GENES)
        assert_array_equal(table.pick(["ENSG01"])[0].values, GENES.iloc[0])
    return [(gene.chrom, gene.anchor) for gene in genes]


@pytest.mark.parametrize(
    "positions", [PLACES, PLACES.assign(gene=["ENSG01", "ENSG02.7"]).reset_index(drop=True)]
)
def test_a_frames_positions_count_from_one(positions):
    assert read(GENES, positions) == [("1", 100), ("2", 400)]


def test_an_anndata_and_its_file_serve_with_their_own_positions(tmp_path):
    data = pytest.importorskip("anndata").AnnData(csr_matrix(GENES.T), GENES.T[[]], PLACES)
    data.write_h5ad(tmp_path / "bulk.h5ad")
    assert read(data) == read(tmp_path / "bulk.h5ad") == [("1", 100), ("2", 400)]


@pytest.mark.parametrize(
    "obs",
    [
        pd.DataFrame({"donor_id": list("abc") * 10}, list(GENES)),
        pd.DataFrame(index=[f"AAACCTGAGCGTAGTG-{i}" for i in range(30)]),
    ],
    ids=["donors", "barcodes"],
)
def test_single_cells_are_told_to_aggregate(obs):
    with refused("30 rows look like cells .* aggregate"):
        read(pytest.importorskip("anndata").AnnData(GENES.T.values, obs))


def test_the_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "anndata", None)
    with refused(r"mobs-cli\[anndata\]"):
        read("bulk.h5ad")


@pytest.mark.parametrize(
    ("frame", "message"),
    [
        (GENES.replace(3, np.inf), "gene ENSG01.2, sample s3 is infinite"),
        (GENES.reset_index(), "must be numbers"),
        (GENES.iloc[[0, 0]], "duplicate gene IDs"),
    ],
)
def test_faults(frame, message):
    with refused(message):
        read(frame)
