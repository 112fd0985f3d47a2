"""DS, HDS and GP give the right calls and probabilities, from VCF and BCF and with either reader."""

import numpy as np
import pytest
from genotype_files import declaring, imputed_vcf, read, record, run, soft, write

NAN = [np.nan] * 3
pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture(params=["vcf-auto", "vcf-htslib", "bcf-auto", "bcf-htslib"])
def both(request, tmp_path):
    """The reading and the probabilities of some text, in one of the four ways."""
    form, reader = request.param.split("-")

    def run_both(text, **options):
        path = write(tmp_path, text, form)
        return read(path, reader=reader, **options), soft(path, reader=reader, **options)

    return run_both


@pytest.mark.parametrize("keys", ["DS", "HDS", "GP", "GT:DS:HDS:GP", "GT:HDS:DS"])
def test_an_imputed_file(both, keys):
    text, truth = imputed_vcf(keys)
    reading, probabilities = both(text, field="DS" if "GT" in keys else None)
    assert reading.calls == np.rint(truth @ [0, 1, 2]).tolist()
    np.testing.assert_allclose(probabilities @ [0, 1, 2], truth @ [0, 1, 2], atol=1e-6)
    assert (probabilities[:, :3] == truth[:, :3]).all() and set(truth[:, :3].ravel()) == {0, 1}
    if keys != "DS":
        np.testing.assert_allclose(both(text)[1], truth, atol=1e-6)


@pytest.mark.parametrize("kind", ["DS", "HDS", "GP"])
def test_plink2_leaves_out_what_the_call_says(both, tmp_path, kind):
    text, truth = imputed_vcf("DS")
    text += record(["0", "1", "2"] * 3, 9_999, keys="DS")
    plink2 = ["plink2", "--threads", 1, "--memory", 640, "--vcf", write(tmp_path, text), "dosage=DS"]
    run(*plink2, "--export", "vcf", f"vcf-dosage={kind}", "--out", tmp_path / "out")
    reading, probabilities = both((tmp_path / "out.vcf").read_text(), field=kind)
    assert kind != "DS" or "try --field DS" in both((tmp_path / "out.vcf").read_text())[0].warnings
    dosages = np.vstack([truth @ [0, 1, 2], [0, 1, 2] * 3])
    assert reading.calls == np.rint(dosages).tolist() and "its call in GT is used" in reading.warnings
    np.testing.assert_allclose(probabilities @ [0, 1, 2], dosages, atol=1e-3)


@pytest.mark.parametrize(
    ("keys", "cells"),
    [
        ("GT:DS", "0:0.4 1:0.7 .:0.6 0/1:0.8 1:1 ."),
        ("GT:DS", "0:0.8 1:1.4 .:1.2 0/1:0.8 1:2 ."),
        ("HDS:DS", "0.4:0.4 0.7:0.7 0.6:0.6 0,0.8:0.8 1:1 ."),
        ("GP:DS", "0.6,0.4:0.4 0.3,0.7:0.7 0.4,0.6:0.6 .:0.8 0,1:1 ."),
        ("HDS", "0.4 0.7 0.6 0,0.8 1 ."),
        ("GP", "0.6,0.4 0.3,0.7 0.4,0.6 0.2,0.8,0 0,1 ."),
    ],
)
def test_a_haploid_sample_has_no_copies_or_two(both, keys, cells):
    text = declaring(keys, 6) + record(cells, chrom="chrX", keys=keys)
    reading, probabilities = both(text, field=keys.split(":")[-1])
    assert reading.calls == [[0, 2, 2, 1, 2, -1]] and "haploid calls count as 0 or 2" in reading.warnings
    expected = [[0.6, 0, 0.4], [0.3, 0, 0.7], [0.4, 0, 0.6], [0.2, 0.8, 0], [0, 0, 1], NAN]
    np.testing.assert_allclose(probabilities[0], expected, atol=1e-6)


@pytest.mark.parametrize(("keys", "cells"), [("HDS", "0.1 0.9"), ("GP", "0.9,0.1 0.1,0.9")])
def test_a_record_in_which_all_are_haploid(both, keys, cells):
    assert both(declaring(keys, 2) + record(cells, keys=keys))[0].calls == [[0, 2]]


def test_doubled_haploid_dosages_where_no_male_is_a_carrier(both):
    lines = [record(cells, chrom="chrX", keys="GT:DS") for cells in ("0:0.8 0:0.4 0/1:1", "0:0.4 0:0 0/1:1")]
    reading, probabilities = both(declaring("GT:DS", 3) + "".join(lines), field="DS")
    assert reading.calls == [[0, 0, 1]] * 2
    np.testing.assert_allclose(probabilities[:, 0], [[0.6, 0, 0.4]] * 2, atol=1e-6)


def test_plink2_gives_an_uncertain_male_no_call(both):
    lines = [
        record(cells, chrom="chrX", keys="GT:DS") for cells in (".:0.3 .:0.7 ./.:0.7", ".:0.8 .:1.7 0/1:1")
    ]
    assert both(declaring("GT:DS", 3) + "".join(lines), field="DS")[0].calls == [[0, 2, 1], [1, 2, 1]]


def test_a_lone_dot_among_diploid_calls_is_diploid(both):
    assert both(declaring("GT:DS", 2) + record(".:0.8 0/1:1", keys="GT:DS"), field="DS")[0].calls == [[1, 1]]


def test_multiallelic_probabilities_are_summed_for_each_alt(both):
    cells = "0.1,0.2,0.3,0.15,0.05,0.2 0,0,0,0,1,0 0.1,0.2,0.7 ."
    reading, probabilities = both(declaring("GP", 4) + record(cells, alt="C,G", keys="GP"))
    assert reading.calls == [[1, 1, 0, -1], [1, 1, 2, -1]]
    expected = [
        [[0.45, 0.25, 0.3], [0, 1, 0], [0.8, 0, 0.2], NAN],
        [[0.6, 0.2, 0.2], [0, 1, 0], [0.3, 0, 0.7], NAN],
    ]
    np.testing.assert_allclose(probabilities, expected, atol=1e-6)


def test_one_dosage_for_two_alts(both):
    lines = [record("0/1:1 2/2:2", alt="C,G", keys="GT:DS"), record("1 2", alt="C,G", keys="DS")]
    reading, _ = both(declaring("GT:DS", 2) + "".join(lines) + record("0.2 1.9", 5, keys="DS"), field="DS")
    assert reading.calls == [[1, 0], [0, 2], [0, 2]] and reading.sites[2][1] == "5"
    assert reading.skipped == {"multiallelic_dosage": 1} and "do not have DS for each ALT" in reading.warnings


def test_probabilities_that_are_not_quite_such(both):
    lines = ["0,0,0 0.3,0.39,0.3 0,1.001,-0.001 0,2,0", "0,10,20 30,0,30 . 0,0,0"]
    reading, probabilities = both(declaring("GP", 4) + "".join(record(cells, keys="GP") for cells in lines))
    assert reading.calls == [[-1, 1, 1, -1], [0, 1, -1, -1]] and "outside 0 to 1" in reading.warnings
    np.testing.assert_allclose(probabilities[1, 0], np.array([100, 10, 1]) / 111, atol=1e-6)  # Phred


def test_numbers_of_every_length(both):
    values = [f"{0.1234567890123456789:.{digits}f}" for digits in range(1, 40, 3)] + ["6.10352e-05", ".25"]
    text = declaring("HDS", len(values)) + record([f"{each},{each}" for each in values], keys="HDS")
    np.testing.assert_allclose(both(text)[1][0, :, 2], np.array(values, float) ** 2, rtol=1e-6)


def test_calls_alone_are_certain(both, caplog):
    _, probabilities = both(declaring("GT", 4) + record("0/0 0/1 1/1 ./."))
    np.testing.assert_array_equal(probabilities[0], [*np.eye(3), NAN])
    assert "--soft-calls changes nothing" in caplog.text


def test_the_tolerance_applies_to_soft_calls(both):
    _, probabilities = both(declaring("DS", 2) + record("0.05 0.3", keys="DS"), dosage_tolerance=0.1)
    np.testing.assert_allclose(probabilities[0], [[0.95, 0.05, 0], NAN], atol=1e-6)
