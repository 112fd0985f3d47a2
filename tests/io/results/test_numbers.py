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


def test_no_subnormals_and_plain_counts():
    assert printed([5e-324, 1e-310]) == ["1e-300", "1e-300"]
    assert format_rows([b"N=", np.array([0, 7, 100_000])]) == [b"N=0\n", b"N=7\n", b"N=100000\n"]
