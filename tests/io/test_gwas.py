"""The GWAS reader gives the same estimates from every layout, and names what is wrong with a file."""

import gzip

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from mobs_cli.errors import MobsError
from mobs_cli.io.gwas import open_gwas, read_gwas_region

N = 5000


@pytest.fixture(scope="module")
def truth():
    """The trait has an SD of 3."""
    rng = np.random.default_rng(1)
    frequency = rng.uniform(0.05, 0.95, 60)
    se = 3 / np.sqrt(2 * N * frequency * (1 - frequency))
    z = 3 * rng.normal(size=60)
    sites = {"chrom": np.repeat(["2", "23"], 30), "pos": 1000 * np.arange(1, 61), "ref": "A", "alt": "CT"}
    return pd.DataFrame(sites | {"f": frequency, "beta": z * se, "se": se, "p": 2 * stats.norm.sf(abs(z))})


def ssf(t, **changed):
    columns = {
        "chromosome": t.chrom,
        "base_pair_location": t.pos,
        "effect_allele": t.alt,
        "other_allele": t.ref,
    }
    columns |= {
        "beta": t.beta,
        "standard_error": t.se,
        "effect_allele_frequency": t.f,
        "p_value": t.p,
        "n": N,
    }
    return pd.DataFrame({name: cells for name, cells in (columns | changed).items() if cells is not None})


def plink2(t, **effect):
    """Each variant's row is followed by a covariate's."""
    sites = {"#CHROM": t.chrom, "POS": t.pos, "ID": ".", "REF": t.ref, "ALT": t.alt, "A1": t.ref}
    rows = pd.DataFrame(sites | {"TEST": "ADD", "OBS_CT": N} | effect | {"P": t.p, "ERRCODE": "."})
    return pd.concat([rows, rows.assign(TEST="age", P=0.5)]).sort_index(kind="stable")


def regenie(t):
    sites = {
        "CHROM": t.chrom,
        "GENPOS": t.pos,
        "ID": "rs1",
        "ALLELE0": t.ref,
        "ALLELE1": t.alt,
        "A1FREQ": t.f,
    }
    results = {"N": N, "TEST": "ADD", "BETA": t.beta, "SE": t.se, "LOG10P": -np.log10(t.p), "EXTRA": "NA"}
    return pd.DataFrame(sites | results)


def read(path, table, **saving):
    table.to_csv(path, **{"sep": "\t", "index": False, "na_rep": "#NA"} | saving)
    with open_gwas(str(path)) as gwas:
        return pd.concat(gwas.batches(["chr2", "chrX"])), gwas


LAYOUTS = {
    "ssf": (ssf, {}, 3),
    "ssf odds": (lambda t: ssf(t, beta=np.nan, odds_ratio=np.exp(t.beta)), {}, "binary"),
    "ssf without errors": (lambda t: ssf(t, standard_error=np.nan, n=None), {}, None),
    "spreadsheet": (lambda t: ssf(t, effect_allele="ct"), {"sep": ";", "decimal": ",", "quoting": 1}, 3),
    "plink2": (lambda t: plink2(t, BETA=-t.beta, SE=t.se), {}, 3),
    "plink2 odds": (lambda t: plink2(t, OR=np.exp(t.beta), **{"LOG(OR)_SE": t.se}), {}, "binary"),
    "regenie": (regenie, {"sep": " "}, 3),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_layout_gives_the_same_rows(truth, tmp_path, layout):
    make, saving, trait = LAYOUTS[layout]
    rows, gwas = read(tmp_path / "gwas.txt.gz", make(truth), **saving)
    assert rows.CHROM.tolist() == ["chr2"] * 30 + ["chrX"] * 30 and rows.POS.tolist() == truth.pos.tolist()
    assert {frozenset(pair) for pair in zip(rows.ALLELE1, rows.ALLELE2, strict=True)} == {
        frozenset(["A", "CT"])
    }
    expected = np.column_stack([abs(truth.beta) / truth.se, truth.se, -np.log10(truth.p)])
    assert rows[["Z", "SE", "LOG10_P"]].to_numpy() == pytest.approx(expected, rel=1e-6)
    assert ("binary" if gwas.is_binary else gwas.trait_sd) == (
        pytest.approx(3, 0.02) if trait == 3 else trait
    )


def test_failed_fits_are_counted_and_a_p_value_below_floats_is_kept(truth, tmp_path):
    table = ssf(truth).astype(object)
    table.loc[0, "beta"], table.loc[1, "beta"] = np.nan, np.inf
    table.loc[2, ["standard_error", "p_value"]] = np.nan, "2e-400"
    rows, gwas = read(tmp_path / "gwas.tsv", table)
    assert (len(rows), gwas.without_estimate) == (58, 2)
    assert rows.LOG10_P.iloc[0] == pytest.approx(400 - np.log10(2))
    assert read_gwas_region(str(tmp_path / "gwas.tsv"), "X", 31_500, 33_000).POS.tolist() == [32_000, 33_000]


@pytest.mark.parametrize(
    ("change", "complaint"),
    [
        (lambda t: ssf(t, other_allele=None), "holds the two alleles"),
        (lambda t: ssf(t, base_pair_location=None), "holds the position"),
        (lambda t: ssf(t, beta=None), "holds the effect"),
        (lambda t: ssf(t, standard_error=None, p_value=None), "holds the standard error"),
        (lambda t: ssf(t, BETA=1), "two columns are named beta"),
        (lambda t: ssf(t, beta=np.exp(t.beta)), "do not give its p-values"),
        (lambda t: ssf(t, beta=None, odds_ratio=t.beta), "is negative: if the column holds log odds"),
        (lambda t: ssf(t, p_value=-np.log10(t.p)), "is no p-value"),
        (lambda t: ssf(t, standard_error=np.nan, p_value=0), "line 2: p_value '0' needs a standard error"),
        (lambda t: ssf(t, beta=["high", *t.beta[1:]]), "line 2, column beta: 'high' is not a number"),
        (lambda t: regenie(t).assign(TEST="SKAT"), "give a GWAS with the additive test"),
    ],
)
def test_bad_files_are_refused_with_their_cause(truth, tmp_path, change, complaint):
    with pytest.raises(MobsError, match=r"gwas\.tsv") as caught:
        read(tmp_path / "gwas.tsv", change(truth))
    assert complaint in str(caught.value)


def test_a_cut_file_is_refused(truth, tmp_path):
    text = ssf(truth).to_csv(sep="\t", index=False).encode()
    for name, data, complaint in (
        ("a.tsv", text[:-50], "line 61"),
        ("b.gz", gzip.compress(text)[:-50], "cut"),
    ):
        (tmp_path / name).write_bytes(data)
        with pytest.raises(MobsError, match=complaint):
            read_gwas_region(str(tmp_path / name), "2", 1, 10**6)
