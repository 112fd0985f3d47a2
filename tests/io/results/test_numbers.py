import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from mobs_cli.io.results.numbers import format_rows


def printed(values):
    return [line.decode().strip() for line in format_rows([np.array(values)])]


def test_floats_read_as_printf_writes_them():
    rng = np.random.default_rng(1)
    values = rng.normal(size=50_000) * 10.0 ** rng.choice([*range(-8, 9), -290, -100, 100, 290], 50_000)
    edges = [
        0.0,
        1,
        -1,
        0.1,
        0.9999996,
        999999.6,
        99999.96,
        1e-4,
        9.999996e-5,
        1e5,
        1e6,
        120000,
        1e-300,
        np.nan,
    ]
    for batch in (values, edges):
        assert printed(batch) == [f"{value:.6g}" for value in batch]


@settings(max_examples=300, derandomize=True, deadline=None, database=None)
@given(st.floats(1e-300, 1e300), st.sampled_from([-1, 1]))
def test_any_float_keeps_six_digits(size, sign):
    assert abs(float(printed([sign * size])[0]) / (sign * size) - 1) <= 5.0001e-6


def test_mixed_columns_against_printf():
    rng = np.random.default_rng(2)
    sparse = np.where(rng.random(5000) < 0.05, -rng.random(5000) * 1e-7, rng.choice([0, np.nan], 5000))
    words, counts = rng.choice([b"", b"mean+variance", b"."], 5000), rng.integers(1000, size=5000)
    pieces = [b"a long start\t", sparse, b"\t", words, b";N=", counts, b"\t", np.full(5000, np.nan), words]
    expected = [
        b"a long start\t%.6g\t%b;N=%d\tnan%b\n" % row
        for row in zip(sparse, words, counts, words, strict=True)
    ]
    assert format_rows(pieces) == expected


def test_no_subnormals_and_plain_counts():
    assert printed([5e-324, 1e-310]) == ["1e-300", "1e-300"]
    assert format_rows([b"N=", np.array([0, 7, 100_000])]) == [b"N=0\n", b"N=7\n", b"N=100000\n"]


def test_integers_of_any_sign_and_length():
    values = [0, 7, 9999, 10_000, -10_001, 100_000_000, -1, 10**12 - 1, -(10**9)]
    for some in (values, values[:3], values[6:7]):
        assert format_rows([np.array(some)]) == [b"%d\n" % value for value in some]
