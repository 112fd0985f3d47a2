"""Past these sizes, input is refused before anything is allocated for it."""

MAX_SAMPLES = 1_000_000
MAX_KINSHIP_SAMPLES = 30_000
"""Decomposing a kinship matrix takes 32 bytes for each of its cells, and time in the cube of the samples.
From 32,767 samples on, LAPACK's 32-bit integers can't count its work space."""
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
