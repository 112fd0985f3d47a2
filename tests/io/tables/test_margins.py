"""Row numbers and totals are neither samples nor genes."""

import csv

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from saved_tables import read_covariates, read_genes, refused, save

from mobs_cli.io.tables.expression import open_expression
from mobs_cli.io.tables.long import read_long_table
from mobs_cli.io.tables.reader import TableOptions
from mobs_cli.io.tables.samples import read_names

RNG = np.random.default_rng(9)
GENES, NUMBERS = ["TP53", "MYC", "MAX"], ["3", "1", "5", "2", "6", "4"]
NAMES = [f"ewe-{number}" for number in NUMBERS]
VALUES = RNG.normal(8, 1, (6, 3)).round(3)


def from_one(frame):
    return frame.set_axis(range(1, len(frame) + 1))


NUMBERED = {
    "pandas": lambda frame: frame.to_csv(),
    "pandas twice": lambda frame: frame.reset_index(names="Unnamed: 0").to_csv(),
    "reset_index": lambda frame: frame.reset_index().to_csv(index=False),
    "write.csv": lambda frame: from_one(frame).to_csv(quoting=csv.QUOTE_NONNUMERIC),
    "write.table": lambda frame: from_one(frame).to_csv(sep=" ", index_label=False),
    "read.csv": lambda frame: from_one(frame).to_csv(index_label="X"),
    "readr": lambda frame: from_one(frame).to_csv(index_label="...1"),
    "fread": lambda frame: from_one(frame).to_csv(index_label="V1"),
}


def read(tmp_path, text, typed=("TP53",)):
    with open_expression(save(tmp_path, text), TableOptions(), typed) as table:
        genes = list(table.genes())
        assert [gene.id for gene in table.index()] == [gene.id for gene in genes]
        return (
            table.samples,
            [gene.id for gene in genes],
            np.array([gene.values for gene in genes]).T.tolist(),
        )


@pytest.mark.parametrize("program", NUMBERED)
@pytest.mark.parametrize("ids", [NAMES, NUMBERS], ids=["names", "numbers"])
@pytest.mark.parametrize("heading", ["animal", "sample_id"])
def test_row_numbers(tmp_path, program, ids, heading):
    text = NUMBERED[program](pd.DataFrame(VALUES, ids, GENES).reset_index(names=heading))
    assert read(tmp_path, text) == (ids, GENES, VALUES.tolist())
    found = read_covariates(save(tmp_path, text), ids, TableOptions())
    assert (found.samples, found.names, found.values.tolist()) == (ids, GENES, VALUES.tolist())


@pytest.mark.parametrize("program", NUMBERED)
def test_row_numbers_before_genes_and_with_the_ids_last(tmp_path, program):
    frame = pd.DataFrame(VALUES.T, GENES, NAMES).reset_index(names="hugo")
    assert read(tmp_path, NUMBERED[program](frame)) == (NAMES, GENES, VALUES.tolist())
    text = NUMBERED[program](pd.DataFrame(VALUES, columns=GENES).assign(IID=NUMBERS))
    assert read(tmp_path, text) == (NUMBERS, GENES, VALUES.tolist())
    assert read_covariates(save(tmp_path, text), NUMBERS, TableOptions()).names == GENES


def test_numbers_that_are_the_ids_stay(tmp_path):
    frame = from_one(pd.DataFrame(VALUES, columns=GENES))
    assert read(tmp_path, frame.to_csv())[:2] == (list("123456"), GENES)
    frame.insert(0, "reads", range(900, 906))
    assert read_covariates(save(tmp_path, frame.to_csv()), NUMBERS, TableOptions()).names == ["reads", *GENES]


def test_among_counts_there_is_no_telling(tmp_path):
    frame = pd.DataFrame((10 * VALUES).astype(int), NUMBERS, GENES).reset_index(names="animal")
    with refused("row numbers before the IDs in 'animal'"):
        read(tmp_path, from_one(frame).to_csv())


@pytest.mark.parametrize("added", [["Total"], ["Grand Total"], ["rowMeans"], ["Mean", "SD", "Max"]], ids=str)
@pytest.mark.parametrize("genes_are_rows", [True, False])
def test_totals_on_both_sides(tmp_path, added, genes_are_rows):
    frame = pd.DataFrame(VALUES, NAMES, ["MAX", "TP53", "MYC"])
    frame = frame.reindex(index=[*NAMES, *added], columns=[*frame, *added], fill_value=50.5)
    text = frame.T.to_csv(index_label="gene") if genes_are_rows else frame.to_csv(index_label="sample")
    assert read(tmp_path, text) == (NAMES, ["MAX", "TP53", "MYC"], VALUES.tolist())


def test_totals_in_other_places(tmp_path):
    text = "gene,Sum,a,b,Subtotal,c\nN_unmapped,9,9,9,9,9\nmean,6,1,2,3,3\nTP53,6,3,2,5,1\n"
    text += "__no_feature,,9,9,,9\n"
    assert read(tmp_path, text) == (list("abc"), ["mean", "TP53"], [[1, 3], [2, 2], [3, 1]])
    bed = "#chr,start,end,id,a,b,Total\n1,5,6,mean,1,2,3\nTotal,,,,1,2,3\n"
    assert read(tmp_path, bed) == (list("ab"), ["mean"], [[1], [2]])
    found = read_covariates(save(tmp_path, "id,a,b,c,Average\nage,1,2,3,2\n"), "abc", TableOptions())
    assert_array_equal(found.values, [[1], [2], [3]])


def test_a_gene_is_picked_by_the_name_in_its_table(tmp_path):
    path = save(tmp_path, "#1.2\n2\t2\nName\tDescription\ta\tb\nENSG1.1\tMYC\t1\t2\nENSG2.1\tTP53\t3\t4\n")
    with open_expression(path, TableOptions(), ["TP53"]) as table:
        assert [(gene.id, gene.values.tolist()) for gene in table.pick(["TP53"])] == [("ENSG2.1", [3, 4])]


def test_leafcutter_ratios_are_named(tmp_path):
    with refused("'3/10' is a ratio of reads, as LeafCutter"):
        read(tmp_path, "chrom a b c\n1:5:9:clu_1_+ 3/10 0/0 1/2\n")


def test_a_covariate_called_total_stays_unless_it_is_one(tmp_path):
    for last, names in ("11,22,33", ["x", "y"]), ("90,50,70", ["x", "y", "Total"]):
        text = f"id,a,b,c\nx,1,2,3\n,-,-,-\ny,10,20,30\nTotal,{last}\n"
        assert read_covariates(save(tmp_path, text), "abc", TableOptions()).names == names


def test_points_among_counts_may_be_thousands(tmp_path):
    path = save(tmp_path, "gene\ta\tb\nTP53\t89\t262\nMYC\t3.753\t19\nMAX\t14\t7\n")
    with refused("'3.753' may have a decimal mark or a thousands separator"):
        read_genes(path, ["MYC"], TableOptions())
    assert read_genes(path, ["MYC"], TableOptions(decimal="comma"))[1][0].values.tolist() == [3753, 19]
    for telling in ("2620", "0.5"):  # as among the estimated counts of salmon
        path = save(tmp_path, f"gene\ta\tb\nTP53\t89\t{telling}\nMYC\t3.753\t19\nMAX\t14\t7\n")
        assert read_genes(path, ["MYC"], TableOptions())[1][0].values.tolist() == [3.753, 19]


def test_totals_below_a_long_table_and_a_list(tmp_path):
    path = save(tmp_path, "sample,time,value\na,0,1.5\na,1,2\nb,0,3\nb,1,4\nTotal,2,10.5\n")
    assert read_long_table(path, "curve", [], TableOptions()).samples == ["a", "b"]
    assert read_names(save(tmp_path, "sample,age\na,30\nb,40\nTotal,70\n"), TableOptions()) == ["a", "b"]


@pytest.mark.parametrize("program", NUMBERED)
@pytest.mark.parametrize("ids", [NAMES, NUMBERS, [f"{number}.0" for number in NUMBERS]], ids=str)
def test_row_numbers_never_stand_in_for_ids_that_come_later(tmp_path, program, ids):
    text = NUMBERED[program](pd.DataFrame(VALUES, columns=GENES).assign(animal=ids))
    with refused("row numbers beside the IDs in 'animal'"):
        read(tmp_path, text)
    if ids is NUMBERS:  # IDs that are text are found by the samples that they name
        with refused("row numbers beside the IDs in 'animal'"):
            read_covariates(save(tmp_path, text), NUMBERS, TableOptions())


def test_row_numbers_with_no_ids_beside_them_get_a_warning(tmp_path, caplog):
    path = save(tmp_path, pd.DataFrame(VALUES, columns=GENES).to_csv())
    assert read_genes(path, ["MYC"], TableOptions())[0] == list("012345")
    assert "look like row numbers" in caplog.text


@pytest.mark.parametrize(
    "name",
    ["Mean value", "Sum of counts", "Total (n=6)", "mean_all_samples", "Overall", "All", "Total_RNA_A"],
)
def test_the_words_for_a_total(tmp_path, name):
    frame = pd.DataFrame([*VALUES, VALUES.sum(axis=0)], [*NAMES, name], GENES)
    for text in (frame.to_csv(index_label="sample"), frame.T.to_csv(index_label="gene")):
        samples, _ = read_genes(save(tmp_path, text), ["MYC"], TableOptions())
        assert samples == NAMES + [name] * (name == "Total_RNA_A")


@pytest.mark.parametrize("turned", [False, True])
@pytest.mark.parametrize(("last", "kept"), [([9, 1, 5], True), ([2, 3, 4.5], False)])
def test_a_trait_with_a_summarys_name_is_known_by_its_values(tmp_path, turned, last, kept):
    frame = pd.DataFrame([[1, 2, 3], [3, 4, 6], last], ["height", "weight", "Avg_Counts"], ["s1", "s2", "s3"])
    text = frame.T.to_csv(index_label="sample") if turned else frame.to_csv(index_label="gene")
    with open_expression(save(tmp_path, text), TableOptions()) as table:
        assert [gene.id for gene in table.genes()] == list(frame.index[: 2 + kept])
