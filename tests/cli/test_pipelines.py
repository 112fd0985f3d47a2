"""mobs among the programs that it is used with."""

import contextlib
import os
import pty
import shlex
import subprocess
import termios

import numpy as np
import pandas as pd
import pytest
from running import MOBS, mobs
from small_study import SAMPLES, needs, table, vcf_text, write_vcf


@pytest.fixture
def shell(small_study, tmp_path):
    def run(script):
        script = script.format(
            screen=shlex.join([*MOBS, "screen", str(small_study.baseline)]), vcf=small_study.vcf
        )
        done = subprocess.run(
            ["bash", "-eo", "pipefail", "-c", script], cwd=tmp_path, capture_output=True, text=True
        )
        assert done.returncode == 0, done.stderr
        return done

    return run


@pytest.fixture
def hits(small_study):
    found = table(small_study.result.read_text()).query("P_NULL < 0.05")
    assert len(found) > 3
    return found


@pytest.mark.parametrize("threads", [1, 2])
def test_head_ends_the_run_quietly(shell, threads):
    done = shell(f"{{screen}} {{vcf}} --quiet --chunk-size 100 --threads {threads} | head -2")
    assert len(done.stdout.splitlines()) == 2 and not done.stderr


def test_awk(shell, hits):
    assert shell("{screen} {vcf} | awk '$10 < 0.05 {{ print $3 }}'").stdout.split() == list(hits.ID)


@needs("bcftools")
@pytest.mark.parametrize("kind", "vzub")
def test_from_bcftools(shell, small_study, kind):
    assert shell(f"bcftools view -O{kind} {{vcf}} | {{screen}} -").stdout == small_study.result.read_text()


@needs("bcftools")
def test_into_bcftools(shell, hits):
    done = shell(
        "{screen} {vcf} -O vcf --quiet | bcftools view -Ou -i 'P_NULL < 0.05' | bcftools query -f '%ID\\n'"
    )
    assert done.stdout.split() == list(hits.ID) and not done.stderr


@needs("bcftools", "tabix")
def test_tabix_and_annotate(shell, small_study, hits):
    shell("{screen} {vcf} -o r.tsv.gz; tabix -s1 -b2 -e2 r.tsv.gz")
    lines = small_study.result.read_text().splitlines(keepends=True)
    assert shell("tabix r.tsv.gz chr2").stdout == "".join(line for line in lines if line.startswith("chr2"))
    done = shell(
        """echo '##INFO=<ID=P_NULL,Number=1,Type=Float,Description="mobs">' > header
        cp {vcf} g.vcf.gz; tabix g.vcf.gz
        bcftools annotate -a r.tsv.gz -h header -c CHROM,POS,-,REF,ALT,-,-,-,-,P_NULL g.vcf.gz |
        bcftools query -i 'P_NULL < 0.05' -f '%P_NULL\\n'"""
    )
    assert list(map(float, done.stdout.split())) == pytest.approx(list(hits.P_NULL), rel=1e-5)


@needs("bcftools")
def test_an_awkward_gene_name_and_an_undeclared_contig_survive_in_vcf(small_study, tmp_path):
    name = "HLA-A;x=1, 5% é"
    (tmp_path / "y.tsv").write_text(small_study.expression.read_text().replace("\tmean\t", f"\t{name}\t"))
    (tmp_path / "g.vcf").write_text(
        vcf_text(small_study.calls[:50], small_study.samples).replace("ID=chr", "ID=")
    )
    mobs("fit-baseline", tmp_path / "y.tsv", "--gene", name, "--draws", 16, "-o", tmp_path / "b.npz")
    mobs(
        "screen",
        tmp_path / "b.npz",
        tmp_path / "g.vcf",
        "--kappa",
        "0.7,0.1,0.1,0.1",
        "-o",
        tmp_path / "r.vcf.gz",
    )
    done = subprocess.run(
        ["bcftools", "query", "-f", "%GENE\n", tmp_path / "r.vcf.gz"], capture_output=True, text=True
    )
    assert set(done.stdout.splitlines()) == {"HLA-A%3Bx%3D1%2C%205%25%20é"} and not done.stderr
    assert set(table(mobs("screen", tmp_path / "b.npz", tmp_path / "g.vcf").stdout).GENE) == {name}


@needs("plink2")
def test_the_linear_test_matches_plink2(shell, small_study, tmp_path):
    calls = small_study.calls[(small_study.calls >= 0).all(axis=1)]
    write_vcf(tmp_path / "g.vcf.gz", calls, small_study.samples)
    pd.DataFrame({"#IID": small_study.samples, "y": small_study.genes["mean"]}).to_csv(
        tmp_path / "y", sep="\t", index=False
    )
    covariates = small_study.folder / "covariates.tsv"
    model = f"--pheno y --covar {covariates} --glm omit-ref hide-covar"
    shell(f"plink2 --vcf g.vcf.gz {model} --memory 700 --threads 1")
    theirs = table((tmp_path / "plink2.y.glm.linear").read_text()).dropna(subset="P").set_index("ID")
    mobs("fit-baseline", tmp_path / "y", "--covariates", covariates, "--draws", 16, "-o", tmp_path / "b.npz")
    ours = table(mobs("screen", tmp_path / "b.npz", tmp_path / "g.vcf.gz").stdout).set_index("ID")
    assert list(ours.index) == list(theirs.index) and set(theirs.OBS_CT) == {SAMPLES}
    assert np.allclose(ours[["BETA", "SE", "P_LINEAR"]], theirs[["BETA", "SE", "P"]], rtol=1e-4, atol=0)


@pytest.mark.parametrize("threads", ["1", "2"])
def test_with_kappa_rows_appear_while_the_pipe_is_open_and_need_no_scratch(small_study, threads):
    flags = [
        "--kappa",
        "0.7,0.1,0.1,0.1",
        "--tmp-dir",
        "/no/such/folder",
        "--threads",
        threads,
        "--no-header",
    ]
    command = ["timeout", "120", *MOBS, "screen", small_study.baseline, "-", *flags]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as process:
        process.stdin.write(vcf_text(small_study.calls[700:720], small_study.samples))
        process.stdin.flush()
        assert process.stdout.readline().startswith("chr1\t100\tv0\t")
        process.stdin.close()
        assert len(process.stdout.readlines()) > 10 and process.wait() == 0


def test_a_bar_on_a_terminal_and_none_in_a_log(small_study):
    ours, theirs = pty.openpty()
    termios.tcsetwinsize(theirs, (24, 100))
    arguments = ["screen", small_study.baseline, small_study.vcf]
    shown = b""
    with subprocess.Popen([*MOBS, *arguments], stdout=subprocess.DEVNULL, stderr=theirs):
        os.close(theirs)
        with contextlib.suppress(OSError):  # the terminal closes with the process
            while data := os.read(ours, 4096):
                shown += data
    assert b"variants/s" in shown
    assert all(line.startswith("mobs: ") for line in mobs(*arguments).stderr.splitlines())
