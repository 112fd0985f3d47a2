"""The rules of docs/architecture.md that a program can check."""

import ast
import subprocess
import sys
from collections import Counter
from pathlib import Path

import pytest

SOURCE = Path(__file__).parents[1] / "mobs_cli"
LAYERS = (
    ("cli", "api"),
    ("plots", "simulate"),
    ("analyses",),
    ("engine",),
    ("io", "stats"),
    ("runtime",),
)
MAY_IMPORT = {
    room: {lower for layer in LAYERS[depth + 1 :] for lower in layer}
    for depth, layer in enumerate(LAYERS)
    for room in layer
} | {"stats": set()}


def imports(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import | ast.ImportFrom):
            yield from (
                f"{getattr(node, 'module', '')}.{alias.name}".strip(".").split(".") for alias in node.names
            )


@pytest.mark.parametrize("room", MAY_IMPORT)
def test_imports_point_down(room):
    paths = [*(SOURCE / room).rglob("*.py"), *SOURCE.glob(f"{room}.py")]
    found = [name for path in paths for name in imports(path)]
    rooms = {name[1] for name in found if name[0] == "mobs_cli"} & set(MAY_IMPORT)
    outside = {name[0] for name in found}
    assert rooms - {room} <= MAY_IMPORT[room]
    assert ("click" in outside) == (room == "cli")
    assert room != "stats" or outside.isdisjoint({"os", "io", "pathlib", "multiprocessing", "logging"})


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


def test_no_two_classes_share_a_name():
    trees = (ast.parse(path.read_text()) for path in SOURCE.rglob("*.py"))
    names = Counter(node.name for tree in trees for node in tree.body if isinstance(node, ast.ClassDef))
    assert [name for name, count in names.items() if count > 1 and name[0] != "_"] == []
