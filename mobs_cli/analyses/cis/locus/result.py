"""A gene's locus as a worker leaves it: with the signals for every threshold that the study may set."""

import json
import math
from dataclasses import asdict, dataclass, field, replace

from mobs_cli.io.results.signals import InteractionRow, SignalRow
from mobs_cli.io.results.table import NO_TEXT, Row

Models = list[list[SignalRow]]
"""From the loosest threshold to the strictest. A threshold takes the first whose signals all pass it."""


def _worst(model: list[SignalRow]) -> float:
    return max(signal.p_signal for signal in model)


def _joined(mean: SignalRow, spread: SignalRow) -> SignalRow:
    first, second = sorted((mean, spread), key=lambda signal: signal.p_signal)
    return replace(first, kind=f"{first.kind}+{second.kind}", sd_ratio=spread.sd_ratio)


@dataclass(frozen=True)
class LocusResult:
    p_shape: float = math.nan
    p_shape_before: float = math.nan
    shape_id: str = NO_TEXT
    shape_pos: int | None = None
    shape_kind: str = NO_TEXT
    shape_phenotype: str = NO_TEXT
    means: Models = field(default_factory=list)
    spreads: Models = field(default_factory=list)
    interaction: InteractionRow | None = None

    def cells(self) -> Row:
        """Give its cells of the gene table."""
        return {name.upper(): value for name, value in vars(self).items() if "shape" in name}

    def signals(self, threshold: float) -> list[SignalRow]:
        """An eGene's signals, surest first. If none passes, it has the one that comes nearest."""
        lowest = min((_worst(model) for model in (*self.means, *self.spreads)), default=0)
        signals, spreads = (
            next((list(model) for model in models if _worst(model) <= max(threshold, lowest)), [])
            for models in (self.means, self.spreads)
        )
        # One variant that changes both the mean and the spread is one signal.
        for spread in spreads:
            shared = (
                place
                for place, signal in enumerate(signals)
                if (signal.kind, signal.phenotype) == ("mean", spread.phenotype)
                and (signal.holds(spread) or spread.holds(signal))
            )
            if (place := next(shared, None)) is None:
                signals.append(spread)
            else:
                signals[place] = _joined(signals[place], spread)
        return sorted(signals, key=lambda signal: signal.p_signal)

    def to_json(self) -> str:
        """One line. Python's floats come back exactly, so a merge writes the digits of a single run."""
        return json.dumps(asdict(self), separators=(",", ":"))

    @classmethod
    def from_json(cls, text: str) -> "LocusResult":
        content = json.loads(text)
        for name in ("means", "spreads"):
            content[name] = [[SignalRow(**signal) for signal in model] for model in content[name]]
        content["interaction"] = content["interaction"] and InteractionRow(**content["interaction"])
        return cls(**content)
