"""Random streams depend on names, so that threads and shards change no result."""

import hashlib

import numpy as np


def gene_rng(seed: int, gene: str, purpose: str = "fit") -> np.random.Generator:
    """Make a stream that depends on the gene's ID, not on where or when the gene is analysed."""
    digest = hashlib.sha256(f"{seed}\t{purpose}\t{gene}".encode(errors="replace")).digest()
    return np.random.default_rng(int.from_bytes(digest[:16], "little"))
