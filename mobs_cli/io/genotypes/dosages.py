"""Turns dosages and probabilities into rows, by the same rules for every format."""

from dataclasses import dataclass, field

import numpy as np

from mobs_cli.io.genotypes.calls import Genotypes, dosage_probabilities, round_dosages
from mobs_cli.io.genotypes.source import MISSING

# Oxford files write a missing call as 0 0 0, and may leave part of the total to "no call".
_LEAST_TOTAL = 0.1
# Probabilities printed to two decimals can overshoot by this much.
ROUNDING_ERROR = 0.011
NOT_PROBABILITIES = "probabilities outside 0 to 1 are read as missing"


def genotype_count(alts: int) -> int:
    """Count how many unordered pairs REF and `alts` other alleles make."""
    return (alts + 1) * (alts + 2) // 2


def are_flat(values: np.ndarray, alts: int) -> np.ndarray:
    """Mark the samples whose probabilities favour no genotype, which is a code for a missing call.

    `values` is (..., genotypes). bcftools writes 0.33 0.33 0.33 for a diploid, and 0.5 0 0.5 for a haploid.
    """
    first = values[..., 0]
    flat = np.abs(values[..., -1] - first) <= ROUNDING_ERROR
    flat &= values[..., 1] <= first + ROUNDING_ERROR
    if flat.any():  # they are few, so the rest is checked on them alone
        few, homozygous = values[flat], np.equal(*np.tril_indices(alts + 1))
        flat[flat] = (np.ptp(few, axis=1) <= ROUNDING_ERROR) | (few == few[:, :1] * homozygous).all(axis=1)
    return flat


@dataclass
class Rounding:
    """Turns float32 values, with NaN for missing, into calls and, if `soft`, into probabilities."""

    tolerance: float
    soft: bool
    warnings: set[str] = field(default_factory=set)

    def _calls(self, dosages: np.ndarray, haploid: np.ndarray | None) -> np.ndarray:
        """Round the dosages. A haploid sample is never 1, so it is rounded on its own scale of 0 to 1."""
        if haploid is None:
            return round_dosages(dosages, self.tolerance, self.warnings)
        calls = round_dosages(np.where(haploid, dosages / 2, dosages), self.tolerance, self.warnings)
        return calls + calls * (haploid & (calls == 1))

    def certain(self, calls: np.ndarray) -> Genotypes:
        return Genotypes(calls, dosage_probabilities(calls, calls) if self.soft else None)

    def dosages(self, dosages: np.ndarray, haploid: np.ndarray | None = None) -> Genotypes:
        """Round (rows, samples) dosages, which run from 0 to 2 in `haploid` samples too."""
        calls = self._calls(dosages, haploid)
        if not self.soft:
            return Genotypes(calls)
        probabilities = dosage_probabilities(dosages, calls)
        if haploid is not None:  # the heterozygote's share goes to the two homozygotes, keeping the mean
            probabilities[haploid] += probabilities[haploid, 1:2] * np.array([0.5, -1, 0.5], np.float32)
        return Genotypes(calls, probabilities)

    def _rows(self, none: np.ndarray, one: np.ndarray, two: np.ndarray, haploid: np.ndarray) -> Genotypes:
        """Round the (rows, samples) probabilities of 0, 1 and 2 copies, after scaling them to add up to 1."""
        total = none + one + two
        total[total < _LEAST_TOTAL] = np.nan
        calls = self._calls((one + two + two) / total, haploid if haploid.any() else None)
        if not self.soft:
            return Genotypes(calls)
        total[calls == MISSING] = np.nan
        probabilities = np.empty((*calls.shape, 3), np.float32)
        for copies, share in enumerate((none, one, two)):
            np.divide(share, total, out=probabilities[..., copies])
        return Genotypes(calls, probabilities)

    def _checked(self, values: np.ndarray) -> np.ndarray:
        if not ((values < 0) | (values > 1)).any():
            return values
        if (wrong := ((values < -ROUNDING_ERROR) | (values > 1 + ROUNDING_ERROR)).any(axis=-1)).any():
            self.warnings.add(NOT_PROBABILITIES)
        return np.where(np.expand_dims(wrong, -1), np.float32("nan"), values.clip(0, 1))

    def haplotypes(self, values: np.ndarray) -> Genotypes:
        """Round (rows, samples, 1 or 2) probabilities that a haplotype has ALT. The two are independent."""
        values = self._checked(values)
        first, second = values[..., 0], values[..., -1]
        haploid = (np.isnan(second) | (values.shape[2] == 1)) & ~np.isnan(first)
        none, two = (1 - first) * (1 - second), first * second
        one = first * (1 - second) + second * (1 - first)
        if haploid.any():
            none[haploid], one[haploid], two[haploid] = 1 - first[haploid], 0, first[haploid]
        return self._rows(none, one, two, haploid)

    def genotypes(self, values: np.ndarray, alts: int, sexual: np.ndarray | None = None) -> Genotypes:
        """Make a row per ALT from (records, samples, genotypes), in the order that VCF and BGEN share.

        That is 0/0, 0/1, 1/1, 0/2, 1/2, 2/2 and so on. A haploid sample has one value an allele, then NaN.
        Oxford files may write one as a diploid who cannot be heterozygous, in the records marked `sexual`.
        """
        values, pairs = self._checked(values), genotype_count(alts)
        if values.shape[2] < pairs:
            padding = ((0, 0), (0, 0), (0, pairs - values.shape[2]))
            values = np.pad(values, padding, constant_values=np.nan)
        larger, smaller = np.tril_indices(alts + 1)
        haploid = np.isnan(values[..., alts + 1]) & ~np.isnan(values[..., alts])
        if haploid.any():
            homozygous = np.zeros((np.count_nonzero(haploid), pairs), np.float32)
            homozygous[:, larger == smaller] = values[haploid, : alts + 1]
            values = values.copy()
            values[haploid] = homozygous
        if (flat := are_flat(values, alts)).any():
            values = np.where(flat[..., None], np.float32("nan"), values)
        if alts == 1:
            if sexual is not None and sexual.any():
                haploid |= sexual[:, None] & (values[..., 1] == 0)
            return self._rows(values[..., 0], values[..., 1], values[..., 2], haploid)
        alleles = np.arange(1, alts + 1)[:, None]
        copies = (larger == alleles).astype(int) + (smaller == alleles)  # ALT x genotypes
        none, one, two = (
            np.stack([values[..., row == count].sum(axis=2) for row in copies], 1).reshape(
                -1, values.shape[1]
            )
            for count in range(3)
        )
        return self._rows(none, one, two, haploid.repeat(alts, axis=0))
