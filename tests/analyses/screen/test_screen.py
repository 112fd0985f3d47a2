import gzip

import numpy as np
import pandas as pd
import pytest
import twin
from running import mobs, refusal
from small_study import MEAN, SAMPLES, VARIANCE, VARIANTS, summary, table, vcf_text, write_vcf

import mobs_cli
from mobs_cli.engine.baseline.fit import gene_rng
from mobs_cli.stats.bayes_factors.kernel import Kernel

HEADER = (
    "#CHROM POS ID REF ALT GENE N0 N1 N2 P_NULL P_WEIGHTS P_KERNELS P_BOTH LOG10_BF DRAWS BETA SE P_LINEAR "
    "KIND P_PAIR TEST AF SLOPE SLOPE_SE BETA_VAR SE_VAR P_VAR"
)
PROBABILITIES = ["P_NULL", "P_WEIGHTS", "P_KERNELS", "P_BOTH"]
KAPPA = "0.9,0.04,0.04,0.02"


def rows_of(frame):
    return frame.ID.str[1:].astype(int).to_numpy()


def test_rows_counts_and_summary(small_study):
    text, calls = small_study.result.read_text(), small_study.calls
    found, counts = table(text), np.stack([(calls == level).sum(axis=1) for level in range(3)], axis=1)
    absent = counts.sum(axis=1) < SAMPLES - 12
    single = ~absent & ((counts > 0).sum(axis=1) == 1)
    assert text.splitlines()[0].split("\t") == HEADER.split()
    assert np.array_equal(rows_of(found), np.flatnonzero(~absent & ~single))
    assert np.array_equal(found[["N0", "N1", "N2"]], counts[~absent & ~single])
    assert found[PROBABILITIES].sum(axis=1).to_numpy() == pytest.approx(1, abs=1e-5)
    recorded = summary(small_study.result)
    assert recorded["variants"]["skipped"] == {"one_level": single.sum(), "too_many_missing": absent.sum()}
    assert recorded["variants"]["used"] == len(found) and recorded["samples"]["used"] == SAMPLES
    assert recorded["best"]["ID"] == found.ID[found.LOG10_BF.idxmax()]
    assert recorded["best"]["P_NULL"] < 1e-3 and abs(int(recorded["best"]["ID"][1:]) - MEAN) < 5


def test_exact_rows_match_the_slow_twin(small_study):
    region = ("--region", "chr1:69000-70600")
    found = table(
        mobs("screen", small_study.baseline, small_study.vcf, "--exact", "--kappa", KAPPA, *region).stdout
    )
    baseline = mobs_cli.load_baseline(small_study.baseline)
    calls = small_study.calls[rows_of(found)][:, [int(name) for name in baseline.samples]]
    factors = twin.log_factors(baseline.response.y, baseline.draws, baseline.hyper, calls[[0, 4, -4]])
    found = found.iloc[[0, 4, -4]]
    assert (
        pytest.approx(twin.posterior(factors, [0.9, 0.04, 0.04, 0.02]), 1e-3)
        == found[PROBABILITIES].to_numpy().T
    )
    assert found.LOG10_BF.to_numpy() == pytest.approx(factors.sum(axis=0).mean(axis=0) / np.log(10), abs=4e-4)


def test_streamed_kappa_matches_algorithm_one_in_memory(small_study, tmp_path):
    baseline = mobs_cli.load_baseline(small_study.baseline)
    del baseline.diagnostics["adjustments"]  # as in format 1, whose kappa has no permuted control
    baseline.save(tmp_path / "b.npz")
    flags = ("--exact", "--chunk-size", 50, "--region", "chr1:50000-110000")
    found = table(mobs("screen", tmp_path / "b.npz", "-", *flags, stdin=small_study.vcf.read_bytes()).stdout)
    calls = small_study.calls[rows_of(found)][:, [int(name) for name in baseline.samples]]
    factors = Kernel(baseline.family(), baseline.draws).log_factors(calls)
    assert np.abs(found.P_NULL - twin.posterior(factors, twin.algorithm_one(factors))[0]).max() < 0.005


@pytest.mark.parametrize(
    "flags", [("--chunk-size", 7), ("--chunk-size", 333, "--threads", 3), ("--threads", 1)]
)
def test_chunks_and_threads_change_no_byte(small_study, flags):
    assert (
        mobs("screen", small_study.baseline, small_study.vcf, *flags).stdout == small_study.result.read_text()
    )


def test_the_same_commands_give_the_same_bytes(small_study, tmp_path):
    outputs = []
    for _ in range(2):
        mobs(
            "screen",
            small_study.fit("none", tmp_path / "b.npz"),
            small_study.vcf,
            "-o",
            tmp_path / "r.tsv.gz",
        )
        outputs.append({path.name: path.read_bytes() for path in tmp_path.iterdir()})
    assert outputs[0] == outputs[1] and set(outputs[0]) == {"b.npz", "r.tsv.gz", "r.tsv.gz.json"}
    assert small_study.fit("none", tmp_path / "b.npz", "--seed", 2).read_bytes() != outputs[0]["b.npz"]
    assert table(gzip.decompress(outputs[0]["r.tsv.gz"]).decode()).P_NULL.min() > 0.05


def test_files_by_chromosome_share_one_kappa_in_any_sample_order(small_study, tmp_path):
    calls, samples = small_study.calls, small_study.samples
    first = write_vcf(tmp_path / "1.vcf.gz", calls[:1500], samples)
    (tmp_path / "2.vcf").write_text(vcf_text(calls[1500:, ::-1], samples[::-1], 1500))
    assert (
        mobs("screen", small_study.baseline, first, tmp_path / "2.vcf").stdout
        == small_study.result.read_text()
    )


def test_filters(small_study):
    whole = table(small_study.result.read_text())
    called, alt = whole.N0 + whole.N1 + whole.N2, whole.N1 + 2 * whole.N2
    minor = np.minimum(alt, 2 * called - alt)
    cases = {
        ("--max-missing", 0): called == SAMPLES,
        ("--min-mac", 5): minor >= 5,
        ("--min-maf", 0.05): minor * 10 >= called,
        ("--max-p-null", 0.5): whole.P_NULL <= 0.5,
    }
    for flags, kept in cases.items():
        lines = mobs(
            "screen", small_study.baseline, small_study.vcf, "--no-header", *flags
        ).stdout.splitlines()
        assert [line.split("\t")[2] for line in lines] == list(whole.ID[kept]) and 0 < kept.mean() < 1


def test_samples_absent_from_the_genotypes_are_like_missing_calls(small_study, tmp_path):
    blanked = small_study.calls[:300].copy()
    blanked[:, :9] = -1
    flags = ("--kappa", KAPPA, "--exact", "--max-missing", 1)
    write_vcf(tmp_path / "blanked.vcf.gz", blanked, small_study.samples)
    write_vcf(tmp_path / "fewer.vcf.gz", blanked[:, 8:], ["stranger", *small_study.samples[9:]])
    one = mobs("screen", small_study.baseline, tmp_path / "blanked.vcf.gz", *flags)
    other = mobs("screen", small_study.baseline, tmp_path / "fewer.vcf.gz", *flags, "-o", tmp_path / "r.tsv")
    # The later columns give a missing call the variant's mean.
    texts = one.stdout, (tmp_path / "r.tsv").read_text()
    pd.testing.assert_frame_equal(*(table(text).loc[:, :"P_LINEAR"] for text in texts), atol=1e-4)
    assert "9 of 120 samples" in other.stderr and "stranger" in other.stderr
    assert summary(tmp_path / "r.tsv")["samples"]["skipped"] == {
        "not_in_genotypes": 9,
        "only_in_genotypes": 1,
    }


def test_a_sample_map_serves_either_command(small_study, tmp_path):
    renamed = write_vcf(
        tmp_path / "g.vcf.gz", small_study.calls, [f"NA{name}" for name in small_study.samples]
    )
    (tmp_path / "map").write_text("".join(f"{name} NA{name}\n" for name in small_study.samples))
    flags, expected = ("--sample-map", tmp_path / "map"), small_study.result.read_text()
    assert "--sample-map" in refusal("screen", small_study.baseline, renamed)
    assert mobs("screen", small_study.baseline, renamed, *flags).stdout == expected
    assert mobs("screen", small_study.fit("mean", tmp_path / "b.npz", *flags), renamed).stdout == expected


def test_several_baselines_give_each_gene_its_own_rows(small_study, tmp_path):
    (tmp_path / "some").write_text("\n".join(small_study.samples[10:]))
    other = small_study.fit("variance", tmp_path / "v.npz", "--samples", tmp_path / "some")
    mobs("screen", other, small_study.baseline, small_study.vcf, "-o", tmp_path / "both.tsv")
    both = table((tmp_path / "both.tsv").read_text())
    alone = {
        "mean": small_study.result.read_text(),
        "variance": mobs("screen", other, small_study.vcf).stdout,
    }
    for gene, text in alone.items():
        assert both[gene == both.GENE].reset_index(drop=True).equals(table(text))
    assert both.POS.is_monotonic_increasing
    first = summary(tmp_path / "both.tsv")["genes"][0]
    assert first["best"]["ID"] == f"v{VARIANCE}" and first["samples"]["used"] == SAMPLES - 10
    assert "screen one of them" in refusal("screen", other, other, small_study.vcf)


def test_conditioning_removes_the_mean_effect_and_keeps_the_variance_effect(small_study, tmp_path):
    for gene, row, name in (("mean", MEAN, f"v{MEAN}"), ("variance", VARIANCE, f"2:{100 * VARIANCE + 100}")):
        path = small_study.fit(gene, tmp_path / "b.npz", "--condition", name, "--genotypes", small_study.vcf)
        baseline = mobs_cli.load_baseline(path)
        calls = small_study.calls[row, [int(name) for name in baseline.samples]]
        assert [baseline.response.y[calls == level].mean() for level in range(3)] == pytest.approx(
            [0] * 3, abs=1e-9
        )
        found = table(mobs("screen", path, small_study.vcf).stdout).set_index("ID").loc[f"v{row}"]
        assert (found.LOG10_BF > 3) == (gene == "variance") and np.isnan(found.BETA)


def test_permutations_match_screens_of_permuted_arrays(small_study, tmp_path):
    mobs("screen", small_study.baseline, small_study.vcf, "--permutations", 39, "-o", tmp_path / "r.tsv")
    found, rows = summary(tmp_path / "r.tsv")["permutations"], table((tmp_path / "r.tsv").read_text())
    baseline = mobs_cli.load_baseline(small_study.baseline)
    calls = small_study.calls[:, [int(name) for name in baseline.samples]]
    rng = gene_rng(1, "mean", "permutations")
    null = np.array(
        [
            mobs_cli.screen(baseline, calls[:, rng.permutation(SAMPLES)], exact=True).LOG10_BF
            for _ in range(39)
        ]
    )
    assert found["maxima"] == pytest.approx(null.max(axis=1), abs=1e-4)
    assert found["genome_wide_threshold"] == sorted(found["maxima"])[-2] and found["p_best"] == 1 / 40
    level = found["fdr"][2]
    assert level["variants"] == (level["log10_bf"] <= rows.LOG10_BF).sum() > 10
    assert 0.03 < (null >= level["log10_bf"]).sum() / 39 / level["variants"] <= level["fdr"]


def test_a_table_of_predictors_and_an_array_give_the_rows_of_the_vcf(small_study, tmp_path):
    frame = pd.DataFrame(small_study.calls, [f"v{row}" for row in range(VARIANTS)], small_study.samples)
    frame.where(frame >= 0).to_csv(
        tmp_path / "snps.txt", sep="\t", na_rep="NA", float_format="%d", index_label="id"
    )
    expected = table(small_study.result.read_text()).set_index("ID").loc[:, "N0":]
    from_table = table(mobs("screen", small_study.baseline, tmp_path / "snps.txt").stdout).set_index("ID")
    assert from_table[expected.columns].equals(expected)
    piped = mobs(
        "screen",
        small_study.baseline,
        "-",
        stdin=gzip.compress((tmp_path / "snps.txt").read_bytes(), mtime=0),
    )
    assert table(piped.stdout).set_index("ID").equals(from_table)
    from_array = mobs_cli.screen(mobs_cli.load_baseline(small_study.baseline), frame)
    pd.testing.assert_frame_equal(
        from_array, expected, check_dtype=False, check_names=False, rtol=1e-5, atol=0
    )


def test_an_empty_region_gives_a_header_and_a_warning(small_study):
    done = mobs("screen", small_study.baseline, small_study.vcf, "--region", "chr1:1-5")
    assert done.stdout.split() == HEADER.split() and "no variant was screened" in done.stderr
