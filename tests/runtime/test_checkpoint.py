import os
import pickle

import numpy as np
import pytest

from mobs_cli.errors import MobsError
from mobs_cli.runtime.checkpoint import Checkpoint, InputStamp, fingerprint

SETTINGS = {"seed": 1, "kappa": (0.5, 0.5)}
INPUTS = {"expression": InputStamp("genes.bed", "abc")}


def interrupted(path, records, settings=SETTINGS, inputs=INPUTS):
    with pytest.raises(KeyboardInterrupt), Checkpoint(str(path)) as kept:
        kept.open(settings, inputs)
        found = dict(kept)
        for key, content in records.items():
            kept.put(key, content)
        raise KeyboardInterrupt
    return found


def test_records_come_back_exactly_and_success_removes_the_file(tmp_path):
    path, table = tmp_path / "run.checkpoint", np.arange(6, dtype=np.float32).reshape(2, 3).T
    interrupted(path, {"a": {"p": 0.1 + 0.2, "q": np.nan, "text": b"\0\xff", "deep": [table, np.int64(3)]}})
    with Checkpoint(str(path)) as kept:
        kept.open(SETTINGS, INPUTS)
        record = kept["a"]
    assert (record["p"], record["text"], record["deep"][1]) == (0.1 + 0.2, b"\0\xff", 3)
    assert np.isnan(record["q"])
    np.testing.assert_array_equal(record["deep"][0], table, strict=True)
    assert not path.exists()


def test_a_file_cut_at_any_byte_keeps_its_whole_records(tmp_path):
    path, records = tmp_path / "run.checkpoint", {"a": b"one", "b": [2], "c": b"three"}
    interrupted(path, records)
    whole, counts = path.read_bytes(), []
    for size in range(len(whole) + 1):
        path.write_bytes(whole[:size] + (bytes(40) if size > 30 and size % 2 else b""))
        found = interrupted(path, {"d": 4})
        assert found == dict(list(records.items())[: len(found)])
        assert interrupted(path, {}) == found | {"d": 4}
        counts.append(len(found))
    assert counts == sorted(counts) and set(counts) == {0, 1, 2, 3}


@pytest.mark.parametrize(
    ("settings", "inputs", "named"),
    [
        (SETTINGS | {"seed": 2}, INPUTS, "seed 1, and this one has 2"),
        (SETTINGS | {"exact": True}, INPUTS, "exact"),
        (SETTINGS, {"expression": InputStamp("other.bed", "abd")}, "other.bed"),
        (SETTINGS, {}, "expression"),
    ],
)
def test_another_run_is_refused_by_name_and_loses_nothing(tmp_path, settings, inputs, named):
    path = tmp_path / "run.checkpoint"
    interrupted(path, {"a": 1})
    with pytest.raises(MobsError, match=named), Checkpoint(str(path)) as kept:
        kept.open(settings, inputs)
    assert interrupted(path, {}, inputs={"expression": InputStamp("moved.bed", "abc")}) == {"a": 1}


def test_a_run_that_finished_nothing_leaves_nothing(tmp_path):
    interrupted(tmp_path / "run.checkpoint", {})
    with Checkpoint(None, str(tmp_path)) as kept:
        kept.open(SETTINGS, INPUTS)
        kept.put("a", 1)
        assert dict(kept) == {"a": 1}
        assert not os.listdir(tmp_path)


def test_a_foreign_file_is_left_alone(tmp_path):
    path = tmp_path / "run.checkpoint"
    path.write_bytes(pickle.dumps([1]))
    with pytest.raises(MobsError, match="not a checkpoint"), Checkpoint(str(path)) as kept:
        kept.open(SETTINGS, INPUTS)
    assert path.read_bytes() == pickle.dumps([1])


def test_fingerprints_see_values_shapes_and_boundaries():
    values = np.arange(6.0)
    cases = [
        (values,),
        (values + 1,),
        (values.reshape(2, 3),),
        (b"a", b"b"),
        (b"ab",),
        (None,),
        (values[:0],),
    ]
    assert len({fingerprint(*case) for case in cases}) == len(cases)
    assert fingerprint(values[::2]) == fingerprint(values[::2].copy())
