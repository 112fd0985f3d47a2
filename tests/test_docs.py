"""The manual's commands run, its links lead somewhere, and --help has examples."""

import os
import re
import subprocess
import sys

import click
import pytest
from running import ROOT, mobs, path_with_sbatch
from small_study import needs, table
from warm_mobs import warm_mobs

from mobs_cli.cli.main import mobs as group

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    found = re.findall(rf"^```{language}\n(.*?)^```", (ROOT / page).read_text(), re.MULTILINE | re.DOTALL)
    assert found
    return "\n".join(found)


def run_page(page, folder):
    """Its `bash` blocks, on a simulated study. `sh` blocks are those that install or download."""
    mobs("simulate", "-o", folder)
    environment = os.environ | {"PATH": path_with_sbatch(folder), "MOBS": str(ROOT), "GENE": "shape"}
    command = ["bash", "-euxo", "pipefail", "-c", blocks(page, "bash")]
    environment["XDG_CACHE_HOME"] = str(folder / "cache")
    done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr[-3000:]
    return done.stdout


def test_readme(tmp_path):
    assert "snp12501" in run_page("README.md", tmp_path)


@needs("tabix", "plink2")
def test_sharing(tmp_path):
    environment = os.environ | {"PATH": path_with_sbatch(tmp_path)}
    with warm_mobs(tmp_path):
        command = ["bash", "-euxo", "pipefail", "-c", blocks("docs/sharing.md", "bash")]
        done = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr[-3000:]
    assert re.search(r"^mean\tchr1_250226_C_T\t", done.stdout, re.MULTILINE)
    assert table((tmp_path / "trait.coloc.tsv").read_text()).query("PP4 > 0.8")["#GENE"].tolist() == ["mean"]
    for prefix, genes in (("second", {"mean", "variance"}), ("theirs", {"mean"})):
        rows = table((tmp_path / f"{prefix}.replication.tsv").read_text())
        assert set(rows["#GENE"][rows.P_REPLICATION < 0.001]) >= genes


def test_python(tmp_path):
    mobs("simulate", "--variants", 2000, "-o", tmp_path)
    command = [sys.executable, "-c", blocks("docs/python.md", "python")]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert re.search(r"^variance +snp\d+ +variance", done.stdout, re.MULTILINE)
    assert re.search(r"N0.*\n42 ", done.stdout)
    assert (tmp_path / "locus.png").stat().st_size > 10_000 < (tmp_path / "report.html").stat().st_size


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in {re.sub(r"[^\w -]", "", text).lower().replace(" ", "-") for text in headings}
    assert page.name == "README.md" or f"(docs/{page.name})" in PAGES[0].read_text()


def commands(command, context):
    yield context
    for name in command.list_commands(context) if isinstance(command, click.Group) else ():
        child = command.get_command(context, name)
        yield from commands(child, child.context_class(child, context, name))


def test_every_command_has_an_example_and_the_manual_names_only_real_flags():
    flags = {"--help"}
    for context in commands(group, click.Context(group, info_name="mobs")):
        assert re.search(rf"Examples?:\n(.*\n)*? +{context.command_path} ", context.get_help())
        flags |= {flag for parameter in context.command.params for flag in parameter.opts}
    for page in PAGES:
        for line in re.findall(
            r"\bmobs (?:fit|screen|cis|plot|merge|tune|sim|trans|replicate)[^|`\n]*", page.read_text()
        ):
            assert set(re.findall(r"--[a-z][\w-]*", line)) <= flags, f"{page.name}: {line}"
