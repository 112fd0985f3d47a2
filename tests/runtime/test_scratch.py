from contextlib import closing

import numpy as np

from mobs_cli.runtime.scratch import LARGE_BYTES, Scratch


def test_small_and_large_arrays_come_back_in_any_order(tmp_path):
    large = np.random.default_rng(1).random((LARGE_BYTES // 8, 3))
    contents = [[large, np.empty(0), large[::2], np.arange(5)], [], [large.T, large + 1]]
    with closing(Scratch(str(tmp_path))) as scratch:
        extents = list(map(scratch.put, contents))
        for extent, expected in zip(extents[::-1], contents[::-1], strict=True):
            found = scratch.get(extent)
            assert len(found) == len(expected) and all(map(np.array_equal, found, expected))
            assert all(array.flags.writeable and array.flags.aligned for array in found)
