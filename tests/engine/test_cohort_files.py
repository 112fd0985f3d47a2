import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from saved_tables import piped, refused

from mobs_cli import load_baseline
from mobs_cli.analyses.fit_baseline import FitJob, fit_files, load_response
from mobs_cli.engine.baseline.fit import FitSettings
from mobs_cli.engine.cohort_files import CohortFiles, load_cohort
from mobs_cli.engine.genotypes import GenotypeInput
from mobs_cli.io.tables.frames import NumberedSamples
from mobs_cli.stats.null.hidden_factors import expression_pcs
from mobs_cli.stats.settings import Hyperparameters, Schedule

RNG = np.random.default_rng(6)
NAMES = [f"s{i}" for i in range(30)]
GENES = pd.DataFrame(RNG.normal(size=(40, 30)).round(3), [f"g{i}" for i in range(40)], NAMES)
KINSHIP = pd.DataFrame(np.corrcoef(RNG.normal(size=(30, 200))), NAMES, NAMES)
SHEET = pd.DataFrame(
    {
        "tube": [f"T-{i}" for i in range(30)],
        "age": RNG.integers(20, 80, 30),
        "notes": ["", 'thawed, then "lost"', "45%"] * 10,
        "site": [10, 2, 7] * 10,
        "sex": ["F", "M"] * 15,
        "unused": np.nan,
    },
    NAMES,
)


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    GENES.to_csv("genes.csv", index_label="gene")
    SHEET[::-1].to_csv("sheet.csv", index_label="sample")
    KINSHIP.iloc[::-1, ::-1].to_csv("kinship.csv")


def load(genotyped=None, **flags):
    return load_cohort(NAMES, "genes.csv", CohortFiles(**flags), genotyped and (genotyped, "g.vcf"))[0]


@pytest.mark.parametrize("typed", [("sex", "age"), ("age,sex",)], ids=str)
def test_covariates_picked_from_a_sample_sheet(typed):
    cohort = load(covariates="sheet.csv", covariate=typed)
    assert cohort.covariate_names == ["age", "sex=M"]
    assert_array_equal(cohort.covariates, np.c_[SHEET.age, SHEET.sex == "M"])


@pytest.mark.parametrize("listed", [("age",), ("age", "site")], ids=str)
def test_strata_are_codes_and_a_categorical_covariate(listed):
    cohort = load(covariates="sheet.csv", covariate=listed, strata="site")
    assert (cohort.strata_name, cohort.strata.tolist()) == ("site", [2, 0, 1] * 10)
    assert cohort.covariate_names == ["age", "site=7", "site=10"]


def test_strata_of_text_that_lose_a_group():
    cohort = load(NAMES[1::2], covariates="sheet.csv", covariate=("age",), strata="sex")
    assert cohort.strata.tolist() == [0] * 15


def test_kinship_follows_the_samples_under_either_name():
    pd.Series([f"d{i}" for i in range(30)], NAMES).to_csv("map.csv", header=False)
    cohort = load([f"d{i}" for i in range(0, 30, 2)], kinship="kinship.csv", sample_map="map.csv")
    assert_allclose(cohort.kinship.matrix, KINSHIP.iloc[::2, ::2])


def test_kinship_needs_only_the_samples_that_are_analysed():
    KINSHIP.iloc[2:, 2:].to_csv("kinship.csv")
    with refused(r"2 of 30 samples are missing from it \(s0, s1\)"):
        load(kinship="kinship.csv")
    assert load(NAMES[2:], kinship="kinship.csv").samples == NAMES[2:]
    GENES.assign(s0=np.nan, s1=np.nan).to_csv("genes.csv", index_label="gene")
    response = load_response(FitJob("genes.csv", ("g1",), CohortFiles(kinship="kinship.csv")))
    assert_allclose(response.cohort.kinship.matrix, KINSHIP.iloc[2:, 2:])


def test_a_kinship_that_is_no_covariance():
    (1 - KINSHIP).to_csv("kinship.csv")
    with refused("kinship.csv: .*positive semi-definite"):
        load(kinship="kinship.csv")


def test_pcs_come_from_all_genes_on_the_analysed_samples():
    assert_array_equal(
        load(NAMES[5:], expression_pcs=2).covariates, expression_pcs(GENES.values[:, 5:], 2).scores
    )
    with piped(GENES.T.to_csv(index_label="sample")) as path:
        response = load_response(FitJob(path, ("g7",), CohortFiles(expression_pcs=2)))
    assert_array_equal(response.cohort.covariates, expression_pcs(GENES.values, 2).scores)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ({"strata": "site"}, "--strata names a column .* --covariates"),
        ({"covariates": "sheet.csv", "covariate": ("Age",)}, "no covariate Age: did you mean age"),
        ({"covariates": "sheet.csv", "covariate": ("sex",), "strata": "age"}, "a few large groups"),
        ({"expression_pcs": 29}, "genes.csv: 29 expression PCs would leave nothing"),
    ],
)
def test_faults(flags, message):
    with refused(message):
        load(**flags)


def test_faults_of_a_map():
    donors = [f"d{i}" for i in range(30)]
    pd.Series(NAMES, donors).to_csv("map.csv", header=False)
    with refused("map.csv: its columns are in the wrong order"):
        load(donors, sample_map="map.csv")
    pd.Series([*donors[:29], "d3"], NAMES).to_csv("map.csv", header=False)
    with refused("s3, s29 of genes.csv would both be called d3"):
        load(donors, sample_map="map.csv")
    pd.Series(NAMES[:29]).to_csv("keep.txt", header=False, index=False)
    assert load(donors, sample_map="map.csv", samples="keep.txt").samples == donors[:29]


def test_a_conditioned_variant_is_known_to_the_null_model():
    calls = pd.DataFrame([[0, 1, 2] * 10], ["rs1"], NAMES)
    calls.to_csv("calls.csv", index_label="snp")
    cohort = CohortFiles(covariates="sheet.csv", covariate=("age",))
    job = FitJob("genes.csv", ("g0",), cohort, condition=("rs1",), genotypes=GenotypeInput(("calls.csv",)))
    null = load_response(job).null
    assert [null.names[column] for column in null.conditioned] == ["rs1=1", "rs1=2"]


def test_the_seed_of_a_fit_breaks_the_ties():
    GENES.round().to_csv("genes.csv", index_label="gene")
    job, found = FitJob("genes.csv", ("g0",), transform="rank-normal"), []
    for seed in (1, 1, 2):
        fit_files(job, FitSettings(Hyperparameters(), Schedule(2, 4, 2, 1), seed), "baseline.npz")
        found.append(load_baseline("baseline.npz").response.y.tolist())
    assert found[0] == found[1] != found[2]


def assert_same_cohort(one, other):
    assert (one.samples, one.covariate_names) == (other.samples, other.covariate_names)
    for name in ("covariates", "strata", "size_factors"):
        assert_array_equal(getattr(one, name), getattr(other, name))
    assert_allclose(one.kinship.matrix, other.kinship.matrix)


def test_covariate_files_are_joined_by_sample():
    SHEET[["age", "sex"]].iloc[:-1].to_csv("one.csv")
    SHEET[["site", "sex"]].iloc[:0:-1].T.to_csv("two.csv")
    cohort = load(covariates=("one.csv", "two.csv"), strata="site")
    assert (cohort.samples, cohort.covariate_names) == (NAMES[1:-1], ["age", "sex=M", "site=7", "site=10"])
    assert_array_equal(
        cohort.covariates, np.c_[SHEET.age, SHEET.sex == "M", SHEET.site == 7, SHEET.site == 10][1:-1]
    )
    assert load(covariates=("one.csv", "two.csv"), covariate=("site",)).samples == NAMES[1:]


def test_one_name_for_two_covariates(caplog):
    one, other = (GENES.T[[gene]].set_axis(["PC1"], axis=1) for gene in ("g0", "g1"))
    cohort = load(covariates=(one, other))
    assert cohort.covariate_names == ["PC1", "PC1.2"] and "called PC1.2" in caplog.text
    assert_array_equal(cohort.covariates, GENES.values[:2].T)
    with refused("covariate PC1 with other values: rename"):
        load(covariates=(one, other), covariate=("PC1",))


IN_MEMORY = {
    "frames": lambda table: table[::-1],
    "transposed": lambda table: table.T,
    "id-column": lambda table: table[::-1].rename_axis("who").reset_index(),
    "dicts": lambda table: table.to_dict(),
    "by-position": lambda table: table.reset_index(drop=True),
}


@pytest.mark.parametrize("form", IN_MEMORY)
def test_tables_in_memory_give_the_cohort_of_files(form):
    sheet, sizes = SHEET[["age", "sex"]].assign(age=SHEET.age.where(SHEET.index != "s4") / 7), SHEET.age / 50
    donors = pd.Series([f"d{i}" for i in range(30)], NAMES)
    sheet.assign(site=SHEET.site).to_csv("sheet.csv")
    sizes.to_csv("sizes.csv")
    donors.to_csv("map.csv", header=False)
    pd.Series(NAMES[2:]).to_csv("keep.txt", header=False, index=False)
    paths = {"size_factors": "sizes.csv", "sample_map": "map.csv", "samples": "keep.txt"}
    expected = load(covariates="sheet.csv", strata="site", kinship="kinship.csv", **paths)
    by_position = form == "by-position"
    found = load(
        covariates=IN_MEMORY[form](sheet),
        strata=SHEET.site.reset_index(drop=True) if by_position else SHEET.site[::-1],
        size_factors=sizes.tolist() if by_position else sizes.to_dict(),
        kinship=KINSHIP.values if by_position else KINSHIP.iloc[::-1],
        sample_map=donors.to_dict() if form == "dicts" else donors,
        samples=NAMES[2:],
    )
    assert len(found.samples) == 27
    assert_same_cohort(found, expected)


def test_samples_without_names_are_matched_by_position():
    shuffled = SHEET[["age"]].set_axis(RNG.permutation(30))
    assert_array_equal(
        load_cohort(NumberedSamples(30), "y", CohortFiles(covariates=shuffled))[0].covariates, shuffled
    )
    with refused("needs a row for each of 30 samples"):
        load_cohort(NumberedSamples(30), "y", CohortFiles(covariates=shuffled[1:]))


def test_samples_that_leave_are_named_by_reason():
    files, dropped = CohortFiles(covariates=SHEET.age.drop("s1"), samples=NAMES[1:]), {}
    measured = np.arange(30) > 3
    cohort, _ = load_cohort(NAMES, "e", files, (NAMES[3:], "g"), measured=measured, dropped=dropped)
    assert cohort.samples == NAMES[4:]
    assert dropped == {
        "not_listed": ["s0"],
        "missing_covariate": ["s1"],
        "not_genotyped": ["s2"],
        "no_values": ["s3"],
    }


DONORS = pd.Series(NAMES[:10] * 3, NAMES)


def test_a_donors_samples_share_its_row_of_the_kinship():
    KINSHIP.iloc[:10, :10].to_csv("donors.csv")
    for kinship in ("donors.csv", KINSHIP.loc[DONORS, DONORS].set_axis(NAMES).set_axis(NAMES, axis=1)):
        cohort = load(NAMES[:10], sample_map=DONORS, kinship=kinship)
        assert cohort.samples == DONORS.tolist()
        assert_allclose(cohort.kinship.matrix, KINSHIP.loc[DONORS, DONORS])
    with refused("s0 and s10 are both from s0, but it does not make them identical"):
        load(NAMES[:10], sample_map=DONORS, kinship="kinship.csv")
    with refused("would enter one person twice: .* --kinship"):
        load(NAMES[:10], sample_map=DONORS)


def test_first_levels_are_kept():
    assert load(covariates=SHEET[["sex", "site"]], strata="site").reference_levels == ("sex=F", "site=2")
