"""The rules of docs/architecture.md that a program can check."""

import ast
import subprocess
import sys
from pathlib import Path

import pytest

SOURCE = Path(__file__).parents[1] / "mobs_cli"
MAY_IMPORT = {
    "cli": {"plots", "studies", "pipeline", "formats", "model"},
    "plots": {"pipeline", "formats", "model"},
    "studies": {"pipeline", "formats", "model"},
    "pipeline": {"formats", "model"},
    "formats": set(),
    "model": set(),
}


def imports(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import | ast.ImportFrom):
            yield from (
                f"{getattr(node, 'module', '')}.{alias.name}".strip(".").split(".") for alias in node.names
            )


@pytest.mark.parametrize("room", MAY_IMPORT)
def test_imports_point_down(room):
    found = [name for path in (SOURCE / room).rglob("*.py") for name in imports(path)]
    rooms = {name[1] for name in found if name[0] == "mobs_cli"} & set(MAY_IMPORT)
    outside = {name[0] for name in found}
    assert rooms - {room} <= MAY_IMPORT[room]
    assert ("click" in outside) == (room == "cli")
    assert room != "model" or outside.isdisjoint({"os", "io", "pathlib", "multiprocessing", "logging"})


def test_help_loads_nothing_heavy():
    command = [sys.executable, "-X", "importtime", "-m", "mobs_cli", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "fit-baseline" in done.stdout and "click" in done.stderr and "numpy" not in done.stderr


def test_collection_is_the_same_in_another_process_at_another_time():
    """xdist's workers each collect the tests, and must agree on their IDs."""
    program = "import time, pytest; time.time = lambda: {}; pytest.main(['--collect-only', '-qq', '-v'])"
    first, second = (
        subprocess.run(
            [sys.executable, "-c", program.format(now)], cwd=SOURCE.parent, capture_output=True, text=True
        ).stdout.splitlines()[:-1]
        for now in (1e9, 2e9)
    )
    assert len(first) > 1000 and first == second
