"""Check each sample's expression against its genotypes at the eGenes' leads, in a run or after a merge."""

import base64
import json
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from mobs_cli.analyses.cis.tested import TestedGene
from mobs_cli.engine.output import RunOutput
from mobs_cli.engine.targets import Target
from mobs_cli.io.compression import open_decompressed
from mobs_cli.io.results.table import Row, as_written
from mobs_cli.io.tables.cells import some
from mobs_cli.stats.bayes_factors.memberships import normal_scores
from mobs_cli.stats.sample_swaps import find_swaps

MOST_GENES = 500
"""Limits the check to the surest eGenes, which bounds its cost and what a shard stores."""
LEAST_POWER = 0.5
STEPS = 25  # to a unit of the normal score, so that one byte holds it
NAMED_IN_LOG = 12


def packed_lead(target: Target, tested: TestedGene, lead: int) -> str:
    """Pack a gene's adjusted and measured normal scores and its lead's calls, as a byte for each sample."""
    members = {model.response.gene for model in tested.members}
    present = ~np.isnan([gene.values for gene in target.phenotypes if gene.id in members]).any(axis=0)
    rows = np.full((3, present.size), -1, np.int8)
    values = np.array([tested.response.ranked(), tested.gene.values[present]])
    rows[:2, present], rows[2, present] = np.round(STEPS * normal_scores(values)), tested.window.calls[lead]
    return base64.b64encode(rows.tobytes()).decode()


def _stored_leads(path: str, genes: set[str]) -> Iterator[tuple[str, str]]:
    with open_decompressed(path) as file:
        file.readline()
        yield from ((gene, packed) for gene, packed in map(json.loads, file) if gene in genes)


@dataclass
class SampleCheck:
    """Hold what the check needs of a run or of its shards. Shards of older releases have nothing for it."""

    samples: Sequence[str] = ()
    leads: list[Callable[[set[str]], Iterable[tuple[str, str]]]] = field(default_factory=list)
    """Each gives the `packed_lead` of those genes that one shard has, among the genes that are asked for."""
    found: dict[str, Any] | None = None
    """Holds the summary's entry, once the check is done."""

    @classmethod
    def of_shard(cls, path: str) -> "SampleCheck":
        """Take up the file that `store` wrote."""
        with open_decompressed(path) as file:
            return cls(json.loads(file.readline()), [partial(_stored_leads, path)])

    def _surest(self, rows: Sequence[Row]) -> dict[str, str]:
        """Read the leads of the rows with the lowest P_GENE, so that a study's are all among its shards'."""
        genes = [row["GENE"] for row in sorted(rows, key=lambda row: as_written(row["P_GENE"]))[:MOST_GENES]]
        packed = {gene: text for read in self.leads for gene, text in read(set(genes))}
        return {gene: packed[gene] for gene in genes if gene in packed}

    def store(self, output: RunOutput, tested: Sequence[Row]) -> None:
        """Write a shard's part: a line of JSON with the samples, and one for each gene that may be used."""
        lines = (json.dumps(line) + "\n" for line in (self.samples, *self._surest(tested).items()))
        output.write("leads", (output.tables["leads"].encode(line.encode()) for line in lines))

    def run(self, egenes: Sequence[Row]) -> None:
        """Fill `found`, unless that was stored or the leads were not."""
        if not self.leads:
            return
        packed = b"".join(map(base64.b64decode, self._surest(egenes).values()))
        scores, measured, calls = (
            np.frombuffer(packed, np.int8).reshape(-1, 3, len(self.samples)).swapaxes(0, 1)
        )
        suspects, power = find_swaps(scores / STEPS, measured / STEPS, calls) if packed else ([], 0.0)
        self.found = {"checked": power >= LEAST_POWER, "genes": len(calls), "power": round(power, 3)}
        self.found["suspects"] = [
            {"sample": self.samples[one.sample], "clear": one.clear}
            | {"match": None if one.match == one.sample else self.samples[one.match]}
            | {"log10_ratio": round(one.log_ratio / math.log(10), 1)}
            for one in suspects
        ]

    def warnings(self) -> list[str]:
        """Name the suspects and their better matches."""
        if not (suspects := self.found and self.found["suspects"]):
            return []
        names = [
            f"{one['sample']} {'fits' if one['clear'] else 'perhaps fits'} {one['match'] or 'nobody'}"
            for one in suspects
        ]
        return [
            f"{len(names):,} sample{'s' * (len(names) > 1)} may be mislabelled, as expression and genotypes "
            f"disagree ({some(names, NAMED_IN_LOG)}): correct the labels with --sample-map, or leave such "
            "samples out with --samples"
        ]

    def findings(self) -> list[str]:
        """Say that the labels passed, or that they could not be checked."""
        if not self.found or self.found["suspects"]:
            return []
        if self.found["checked"]:
            return [f"every sample's expression fits its genotypes, at {self.found['genes']:,} leads"]
        return ["couldn't check for mislabelled samples, as there are too few eGenes"]
