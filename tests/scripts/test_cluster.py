"""docs/recipes.md is run once, with Snakemake for real and an sbatch that runs each job at once."""

import gzip
import os
import re
import shutil
import subprocess

import pytest
from running import ROOT, path_with_sbatch
from small_study import needs, table
from warm_mobs import warm_mobs

from mobs_cli.cli.main import mobs as command_line

pytest.importorskip("snakemake")
pytestmark = needs("bcftools", "tabix")

SLURM = 'bash "$MOBS/scripts/cluster/slurm.sh"'
SNAKEMAKE = 'snakemake -s "$MOBS/scripts/cluster/Snakefile" --cores 1 --config expression=expression.bed'
STUDY = "expression.bed genotypes.vcf.gz"


class Shell:
    def __init__(self, folder):
        self.folder = folder
        variables = {"PATH": path_with_sbatch(folder), "MOBS": str(ROOT), "XDG_CACHE_HOME": f"{folder}/cache"}
        self._environment = os.environ | variables

    def __call__(self, script, check=True):
        command = ["bash", "-euxo", "pipefail", "-c", script]
        done = subprocess.run(command, cwd=self.folder, env=self._environment, capture_output=True, text=True)
        assert (done.returncode == 0) == check, done.stderr[-3000:]
        return done

    def read(self, name):
        data = (self.folder / name).read_bytes()
        return (gzip.decompress(data) if name.endswith(".gz") else data).decode()


@pytest.fixture(scope="module")
def shell(tmp_path_factory):
    shell, page = Shell(tmp_path_factory.mktemp("recipes")), (ROOT / "docs" / "recipes.md").read_text()
    with warm_mobs(shell.folder):
        shell("\n".join(re.findall(r"^```bash\n(.*?)^```", page, re.MULTILINE | re.DOTALL)))
        yield shell


def recipes_find_the_planted_variant(shell):
    for name in ("hits.tsv", "best.tsv", "nonlinear.tsv", "hits.vcf", "locus.tsv", "hit-genotypes.vcf"):
        assert "\tsnp1251\t" in shell.read(name), name
    assert set(table(shell.read("both.tsv")).GENE) == {"shape", "variance"}


def sharded_runs_equal_single_ones(shell):
    shell(f"""
        mobs fit-baseline expression.bed --gene shape --covariates covariates.tsv -o adjusted.npz
        mobs screen adjusted.npz genotypes.vcf.gz -o adjusted.tsv
        for command in cis trans; do
            mobs $command {STUDY} --covariates covariates.tsv --config study.toml -o $command
        done
    """)
    assert (
        shell.read("merged.tsv.gz") == shell.read("screen-run/result.tsv.gz") == shell.read("result.tsv.gz")
    )
    assert shell.read("results/shape.tsv.gz") == shell.read("adjusted.tsv")
    assert (shell.folder / "results" / "cis.sumstats.tsv.gz.tbi").exists()
    for name in ("cis.genes.tsv", "cis.sumstats.tsv.gz", "trans.genes.tsv", "trans.pairs.tsv.gz"):
        command, end = name.split(".", 1)
        expected = shell.read(f"{command}.{end}")
        assert shell.read(f"{command}-run/result.{end}") == shell.read(f"results/{command}.{end}") == expected


def slurm_submits_only_what_is_missing(shell):
    first = ["prior 1,2", "screen 1,2", "merge 0", "cis 1,2", "merge 0", "trans 1,2", "merge 0"]
    screen = f"{SLURM} baseline.npz genotypes.vcf.gz screen-run 2 settings.toml"
    cis = f"{SLURM} cis {STUDY} cis-run 2 --covariates covariates.tsv --transform rank-normal --sumstats"
    assert shell(f"rm screen-run/part.2.tsv.gz cis-run/part.1.json; {screen}; {cis}").stdout == "7\n7\n"
    assert shell.read("submitted").splitlines() == [*first, "screen 2", "merge 0", "cis 1", "merge 0"]
    for script, message in [
        (screen.replace("run 2", "run 3"), "other inputs"),
        (f"echo >> covariates.tsv; {cis}", "other inputs"),
        (f"{screen} --exact", "usage"),
        (f"{SLURM} trans expression.bed absent other-run 2", "absent: no such file"),
    ]:
        assert message in shell(script, check=False).stderr


def snakemake_reruns_only_what_is_missing(shell):
    work = shell.folder / "results" / "shape" / "2-shards"
    before = {path.name: path.stat().st_mtime_ns for path in work.iterdir()}
    keys = "genotypes=genotypes.vcf.gz covariates=covariates.tsv shards=2 genes=shape"
    shell(f"rm results/shape.tsv.gz {work}/part.2.tsv.gz; {SNAKEMAKE} {keys}")
    changed = {path.name for path in work.iterdir() if path.stat().st_mtime_ns != before[path.name]}
    assert changed == {"part.2.tsv.gz", "part.2.tsv.gz.json"}


def both_follow_a_plink_set_and_its_sidecars(shell):
    slurm = f"{SLURM} trans expression.bed 'my set' 'my run' 1 linear.toml -g 007"
    snakemake = (
        f"{SNAKEMAKE} genotypes='my set' command=trans genes=007 shards=1 settings=linear.toml out=2024_12"
    )
    shell(f"""
        plink2 --vcf genotypes.vcf.gz --make-pgen --out 'my set'
        sed -i 's/\\tmean\\t/\\t007\\t/' expression.bed
        printf '%s\\n' 'tests = "linear"' 'min-distance = 0' > linear.toml
        {slurm}
        {snakemake}
    """)
    assert shell.read("my run/result.genes.tsv") == shell.read("2024_12/trans.genes.tsv")
    assert list(table(shell.read("2024_12/trans.genes.tsv")).ID) == ["snp251"]
    shell(f"sed -i s/snp251/rs1234/ 'my set.pvar'; touch -d '1 hour ago' 'my set.pvar'; {snakemake}")
    assert list(table(shell.read("2024_12/trans.genes.tsv")).ID) == ["rs1234"]
    assert "other inputs" in shell(slurm, check=False).stderr


def test_recipes(shell):
    """In one test, so that tests that run side by side don't each run the page."""
    recipes_find_the_planted_variant(shell)
    sharded_runs_equal_single_ones(shell)
    snakemake_reruns_only_what_is_missing(shell)
    slurm_submits_only_what_is_missing(shell)
    if shutil.which("plink2"):
        both_follow_a_plink_set_and_its_sidecars(shell)


def test_the_inputs_include_sidecars_and_the_files_of_the_settings(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    listed = [
        "run.toml",
        "e.bed",
        "a.pgen",
        "a.pvar.zst",
        "a.psam",
        "b.bgen",
        "b.sample",
        "bob's.tsv",
        "k.grm.bin",
        "k.grm.id",
    ]
    for name in (*listed, "b.bgen.csi", "study.json", "shape"):
        (tmp_path / name).touch()
    (tmp_path / "run.toml").write_text("""kinship = "k"\n[cis]\ncovariates = ["bob's.tsv"]\n""")
    words = "cis e.bed a b.bgen --config run.toml -g shape -o study --list-inputs"
    command_line.main(words.split(), standalone_mode=False)
    assert sorted(capsys.readouterr().out.splitlines()) == sorted(listed)
