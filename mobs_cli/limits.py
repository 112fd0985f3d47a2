"""Sizes past which input is refused before anything is allocated for it."""

MAX_SAMPLES = 1_000_000
MAX_LINE_BYTES = 256 << 20
MAX_COMPONENTS = 100
MAX_DRAWS = 100_000
MAX_CHAINS = 1_000
MAX_LEVELS = 127
MAX_KNOTS = 20
MAX_THREADS = 1_024
# samples x components x draws, which sets the size of the screening kernel's matrix
MAX_CELLS = 3_000_000_000
MAX_DIMENSIONS = 20
