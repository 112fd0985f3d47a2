"""Variants' sites and genotypes, kept together while they are cut, joined and picked."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from mobs_cli.engine.variants import Variants, select_variants
from mobs_cli.io.genotypes.source import Chunk
from mobs_cli.runtime.checkpoint import fingerprint
from mobs_cli.stats.settings import Filters


@dataclass(frozen=True)
class VariantRows:
    sites: np.ndarray
    """Objects: each row's CHROM, POS, ID, REF and ALT, as bytes separated by tabs."""
    calls: np.ndarray
    probabilities: np.ndarray | None = None

    @classmethod
    def of(cls, chunk: Chunk) -> "VariantRows":
        return cls(np.array(chunk.sites.split(b"\n")[:-1], object), chunk.calls, chunk.probabilities)

    @classmethod
    def join(cls, parts: Sequence["VariantRows"]) -> "VariantRows":
        soft = [part.probabilities for part in parts if part.probabilities is not None]
        return cls(
            np.concatenate([part.sites for part in parts]),
            np.concatenate([part.calls for part in parts]),
            np.concatenate(soft) if soft else None,
        )

    def __len__(self) -> int:
        return len(self.sites)

    def take(self, rows: np.ndarray | slice) -> "VariantRows":
        soft = None if self.probabilities is None else self.probabilities[rows]
        return VariantRows(self.sites[rows], self.calls[rows], soft)

    def put(self, rows: np.ndarray, other: "VariantRows") -> None:
        self.sites[rows], self.calls[rows] = other.sites, other.calls
        if self.probabilities is not None:
            self.probabilities[rows] = other.probabilities

    def cut(self, longest: int) -> Iterator[tuple[int, "VariantRows"]]:
        """Even parts, each with its first row."""
        count = -(-len(self) // longest)
        for part in range(count):
            start = len(self) * part // count
            yield start, self.take(slice(start, len(self) * (part + 1) // count))

    def rearranged(self, orders: np.ndarray, absent: np.ndarray) -> "VariantRows":
        """Each row with its `absent` samples missing, and then in its own order. Both are (rows, samples)."""
        rows = np.arange(len(self))[:, None]
        soft = self.probabilities
        soft = None if soft is None else np.where(absent[..., None], np.float32("nan"), soft)[rows, orders]
        return VariantRows(self.sites, np.where(absent, np.int8(-1), self.calls)[rows, orders], soft)

    def select(self, filters: Filters) -> Variants:
        return select_variants(self.calls, filters, probabilities=self.probabilities)

    def fingerprint(self) -> str:
        return fingerprint(b"\n".join(self.sites), self.calls, self.probabilities)
