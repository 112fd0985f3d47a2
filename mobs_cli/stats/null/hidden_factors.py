"""Principal components of a whole expression table stand for batches and cell types that are unmeasured."""

from collections.abc import Iterable
from itertools import islice
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from mobs_cli.errors import MobsError

BLOCK_GENES = 1024
# Shards may run on different processors, whose eigenvectors differ near the 13th decimal. Rounded scores
# are the same bytes on all of them, and for any order of the genes.
DECIMALS = 5


class TooManyFactors(MobsError):
    """The table cannot give that many components."""


class HiddenFactors(NamedTuple):
    scores: np.ndarray
    """These are (samples, count), with mean 0 and SD 1 in each column, and the strongest first."""
    explained: np.ndarray
    """This is each one's share of the standardised genes' variance."""
    genes: int
    """They come from this many genes."""


def _standardised(values: np.ndarray, transform: str) -> np.ndarray | None:
    """Give a gene mean 0 and SD 1, and 0 where it is missing, unless it is constant or mostly missing."""
    present = np.isfinite(values)
    y = values[present]
    if 2 * len(y) < len(values) or y.min() == y.max():
        return None
    if transform.endswith("rank-normal"):  # ties share their mean rank; a log would not change the ranks
        ordered = np.sort(y)
        y = ndtri((ordered.searchsorted(y, "left") + ordered.searchsorted(y, "right")) / (2 * len(y)))
    elif transform.startswith("log1p"):
        if y.min() <= -1:
            return None
        y = np.log1p(y)
    y = y - y.mean()
    if not (largest := np.abs(y).max()):
        return None
    y /= largest  # so that the squares neither overflow nor vanish
    row = np.zeros(len(values))
    row[present] = y / y.std()
    return row


def expression_pcs(genes: Iterable[np.ndarray], count: int, transform: str = "none") -> HiddenFactors:
    """Find the first `count` components of a (genes, samples) array, or of its rows. NaN is missing.

    Every gene is transformed, centred and scaled first, as by R's `prcomp(scale.=TRUE)`. Memory is that of
    the smaller of the table and one samples x samples matrix.
    """
    from scipy.linalg import eigh  # slow to import

    rows = (row for gene in genes if (row := _standardised(np.asarray(gene, float), transform)) is not None)
    held: list[np.ndarray] = []
    products: np.ndarray | None = None  # samples x samples, once there are more genes than samples
    used = samples = 0
    while block := list(islice(rows, BLOCK_GENES)):
        held.append(np.array(block))
        used, samples = used + len(block), len(block[0])
        if used >= samples:
            products = np.zeros((samples, samples)) if products is None else products
            while held:
                part = held.pop()
                products += part.T @ part
    if count >= min(used, samples - 1):
        raise TooManyFactors(
            f"{count} expression PCs would leave nothing of {used:,} varying genes in {samples:,} samples: "
            "ask for fewer, or give the table of all genes"
        )
    table = np.vstack(held) if held else None
    square = products if table is None else table @ table.T
    assert square is not None
    total, size = np.trace(square), len(square)
    variances, vectors = eigh(square, subset_by_index=(size - count, size - 1), overwrite_a=True)
    if variances[0] < 1e-9 * total:
        raise TooManyFactors(f"the genes vary in fewer than {count} directions: ask for fewer expression PCs")
    scores = (vectors if table is None else table.T @ vectors)[:, ::-1]
    scores = np.round(scores / scores.std(axis=0), DECIMALS)
    # An eigenvector's sign is arbitrary. Adding 0.0 turns -0.0, which has other bytes, into 0.0.
    signs = np.sign(scores[np.abs(scores).argmax(axis=0), np.arange(count)])
    return HiddenFactors(np.ascontiguousarray(scores * signs + 0.0), variances[::-1] / total, used)
