"""The files of two runs never mix, and an older run's never pass as the new one's."""

import os
import subprocess
import sys

import pytest

from mobs_cli.errors import MobsError
from mobs_cli.runtime.output import Outputs


def write(names, text, **options):
    with Outputs(**options) as outputs:
        for name in names:
            outputs.open(name).write(text)


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


@pytest.fixture(autouse=True)
def in_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_a_second_run_is_refused_and_a_killed_one_blocks_nothing(tmp_path):
    program = (
        "from mobs_cli.runtime.output import Outputs\n"
        "Outputs().open('a').write(b'first run, unfinished'); print(flush=True); input()"
    )
    with subprocess.Popen([sys.executable, "-c", program], stdin=-1, stdout=-1) as first:
        first.stdout.readline()
        with pytest.raises(MobsError, match="a: another run is writing it"):
            write("ba", b"second")
        assert list(contents(tmp_path).values()) == [b"first run, unfinished"]
        first.kill()
    write("ab", b"third")
    assert contents(tmp_path) == {"a": b"third", "b": b"third"}


def test_older_files_and_indexes_are_set_aside_by_name_unless_they_are_inputs(tmp_path, caplog):
    write(["a", "a.tbi", "b", "c", "other"], b"old")
    write("a", b"new", inputs=["c"], related=["a", "b", "c", "d"])
    older = dict.fromkeys(("a.tbi.old", "b.old", "c", "other"), b"old")
    assert contents(tmp_path) == older | {"a": b"new"}
    assert "an older run left a.tbi, b: each now ends in .old" in caplog.text


@pytest.mark.parametrize("failing", range(5))
def test_a_failed_rename_leaves_the_older_run_whole(tmp_path, monkeypatch, failing):
    write("abc", b"old")
    before, calls, replace = contents(tmp_path), [], os.replace

    def flaky(source, target):
        assert len({text for name, text in contents(tmp_path).items() if name in "abc"}) <= 1
        calls.append(source)
        if len(calls) == failing + 1:
            raise PermissionError(1, "Operation not permitted")
        replace(source, target)

    monkeypatch.setattr(os, "replace", flaky)
    with pytest.raises(MobsError, match="cannot replace it"):
        write("ab", b"new", related="abc")
    assert contents(tmp_path) == before
