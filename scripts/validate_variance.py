"""Check `mobs trans --independent` on real genotypes: its level, its power, and a real cross.

A missed bound is an error. The bounds were set before these seeds were first run.
"""

import logging
from argparse import Namespace
from collections.abc import Callable, Iterator
from contextlib import closing
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from common import GENOTYPES, run_parts, script_parser
from scipy.stats import binom, levene

import mobs_cli
from mobs_cli.engine.block import GenotypeBlock
from mobs_cli.engine.genotypes import GenotypeInput, read_chunks
from mobs_cli.io.genotypes.source import ReadOptions
from mobs_cli.runtime.workers import granted_threads

Require = Callable[[bool, str], None]
SEED, LEVEL, CHANCE = 2013, 0.05, 0.002
"""A count misses its bound if a true rate of LEVEL would exceed it with less than this CHANCE."""
LOCI, HERITABILITY, NEARBY = 15, 0.7, 100_000
LEAST_POWER = {"interacting pair": 0.6, "noisier carriers": 0.85}
KNOWN = {
    "Maltose": ("11", 636_664, "7", 1_068_615),
    "Indoleacetic_Acid": ("8", 117_499, "4", 998_481),
    "Formamide": ("14", 420_065, "8", 100_075),
}
"""Each of these traits of the cross has a variance locus at the first place, with a partner at the second."""


class Panel(NamedTuple):
    """Holds genotypes, as variants x samples, and their positions."""

    name: str
    calls: pd.DataFrame
    places: pd.DataFrame

    def search(self, traits: pd.DataFrame, threads: int, **options: Any) -> Any:
        """Run `trans --independent`, without the rows of the pairs, which would take most of the time."""
        options |= {"independent": True, "max_p": 1e-300, "threads": threads, "seed": SEED}
        return mobs_cli.trans(traits, self.calls[traits.columns], None, self.places, **options)


def _cross(folder: Path, step: int = 1) -> Panel:
    calls, places = (
        pd.read_csv(folder / name, sep="\t", index_col=0)[::step]
        for name in ("genotypes.tsv.gz", "markers.tsv")
    )
    return Panel("yeast cross", calls.astype(np.int8), places.astype({"chr": str}))


def _panels(arguments: Namespace) -> Iterator[Panel]:
    if arguments.cross:
        yield _cross(arguments.cross, arguments.thin)
    with closing(GenotypeInput((str(arguments.data / GENOTYPES),)).open(ReadOptions())) as source:
        block = GenotypeBlock.join([GenotypeBlock.of(chunk) for chunk in read_chunks(source)])
    common = np.flatnonzero((np.abs(block.calls.mean(axis=1) - 1) < 0.9) & (block.calls.min(axis=1) >= 0))
    block = block.take(common[:: arguments.thin])
    calls = pd.DataFrame(block.calls).add_prefix("s").add_prefix("v", axis=0)
    yield Panel("GEUVADIS", calls, pd.DataFrame({"chr": "22", "pos": block.positions}, calls.index))


class Simulator:
    """Makes traits with LOCI additive loci that explain HERITABILITY of the variance."""

    def __init__(self, panel: Panel, purpose: int) -> None:
        self.panel, self.rng, self.calls = (
            panel,
            np.random.default_rng([SEED, purpose]),
            panel.calls.to_numpy(),
        )
        self.samples = self.calls.shape[1]

    def standard(self, rows: Any) -> np.ndarray:
        """Give genotypes a mean of 0 and an SD of 1, which makes those of a cross -1 and 1."""
        calls = self.calls[rows]
        return (calls - calls.mean(axis=-1, keepdims=True)) / calls.std(axis=-1, keepdims=True)

    def background(self) -> np.ndarray:
        total = self.rng.standard_normal(LOCI) @ self.standard(self.rng.choice(len(self.calls), LOCI))
        return total / total.std() * np.sqrt(HERITABILITY)

    def noise(self, skewed: bool = False) -> np.ndarray:
        draw = self.rng.standard_exponential if skewed else self.rng.standard_normal
        return np.sqrt(1 - HERITABILITY) * draw(self.samples)

    def unlinked_pair(self) -> tuple[int, int]:
        while True:
            (first, at), (second, to) = self.panel.places.iloc[
                rows := self.rng.choice(len(self.calls), 2)
            ].to_numpy()
            if first != second or abs(at - to) > 5_000_000:
                return rows[0], rows[1]

    def frame(self, traits: dict[str, list[np.ndarray]]) -> pd.DataFrame:
        rows = {f"{kind} {number}": y for kind, some in traits.items() for number, y in enumerate(some)}
        return pd.DataFrame(rows, self.panel.calls.columns).T


def _at_most(count: int, among: int, what: str, require: Require, level: float = LEVEL) -> None:
    most = binom.isf(CHANCE, among, level)
    require(count <= most, f"{what}: {count} of {among} pass {level:g}, not at most {most:g}")


def null(arguments: Namespace, require: Require) -> pd.DataFrame:
    """Give the shares of additive traits with P_SHAPE up to 0.05."""
    rows, count = [], arguments.traits
    for panel in _panels(arguments):
        make = Simulator(panel, 0)
        kinds: dict[str, Callable[[Simulator], np.ndarray]] = {
            "plain": lambda make: make.background() + make.noise(),
            "exponentiated": lambda make: np.exp(make.background() + make.noise()),
            "skewed noise": lambda make: make.background() + make.noise(skewed=True),
            "both": lambda make: np.exp(make.background() + make.noise(skewed=True)),
            "half zeros": lambda make: np.maximum(make.background() + make.noise(), 0),
            "no loci": lambda make: make.noise(skewed=True),
        }
        traits = make.frame({kind: [trait(make) for _ in range(count)] for kind, trait in kinds.items()})
        # At this FDR no trait is called, so none has its signals mapped.
        p = panel.search(traits, arguments.threads, fdr=1e-300).P_SHAPE
        for kind, passed in (p <= LEVEL).groupby(p.index.str.rpartition(" ").get_level_values(0)):
            rows.append((panel.name, kind, len(passed), passed.mean()))
            _at_most(passed.sum(), len(passed), f"{panel.name}, {kind}", require)
        _at_most((p <= LEVEL).sum(), len(p), f"{panel.name}, all traits", require)
    return pd.DataFrame(rows, columns=["genotypes", "traits", "count", "P_SHAPE"])


def _levene_finds(make: Simulator, y: np.ndarray, row: int, threshold: float) -> bool:
    """Give the usual test the planted variant itself, and the threshold of a scan of the mean."""
    groups = [y[make.calls[row] == copies] for copies in np.unique(make.calls[row])]
    return bool(levene(*(group for group in groups if len(group) > 1)).pvalue <= threshold)


def power(arguments: Namespace, require: Require) -> pd.DataFrame:
    """Give the shares of planted variance loci that are found, held by their sets, and partnered."""
    rows, count = [], arguments.traits // 2
    panel = next(_panels(arguments))
    make, copies = Simulator(panel, 1), panel.calls.to_numpy()
    plants: dict[str, Callable[[int, int], np.ndarray]] = {
        "interacting pair": lambda hub, other: (
            make.standard(other) * (0.5 + 0.25 * make.standard(hub)) + make.noise()
        ),
        "noisier carriers": lambda hub, other: make.noise() * 1.35 ** copies[hub],
    }
    for kind, plant in plants.items():
        pairs = [make.unlinked_pair() for _ in range(count)]
        traits = make.frame({kind: [make.background() + plant(*pair) for pair in pairs]})
        study, found = panel.search(traits, arguments.threads), []
        threshold = np.exp(-np.quantile(study.summary["shape_genes"]["permuted"][0], 1 - LEVEL)) / 2
        for (name, y), pair in zip(traits.iterrows(), pairs, strict=True):
            hub, other = (panel.places.iloc[row] for row in pair)
            signals = study.signals[name == study.signals.GENE].query("KIND != 'mean'")
            signals = signals[str(hub.chr) == signals.CHROM]
            held = hub.name == study.sets.merge(signals[["GENE", "SIGNAL"]]).ID
            partner = (str(other.chr) == signals.PARTNER_CHROM) & (
                (signals.PARTNER_POS - other.pos).abs() <= NEARBY
            )
            found.append(
                {
                    "mobs": len(signals) > 0,
                    "Brown-Forsythe": _levene_finds(make, y.to_numpy(), pair[0], threshold),
                    "in the set": held.any() if len(signals) else np.nan,
                    "P_PARTNER passes": signals.P_PARTNER.min() <= LEVEL if len(signals) else np.nan,
                    "the planted partner": partner.any() if len(signals) else np.nan,
                }
            )
        shares = pd.DataFrame(found, dtype=float).mean()
        rows.append({"genotypes": panel.name, "planted": kind, "count": count} | shares.to_dict())
        if panel.name != "GEUVADIS":
            require(shares["mobs"] >= LEAST_POWER[kind], f"{kind}: the power is under {LEAST_POWER[kind]}")
    return pd.DataFrame(rows)


def partners(arguments: Namespace, require: Require) -> pd.DataFrame:
    """Give the shares of false variance signals, selected from additive traits, whose P_PARTNER passes."""
    panel = next(_panels(arguments))
    make, count = Simulator(panel, 4), arguments.traits
    major = make.rng.choice(len(make.calls), count)
    traits = make.frame(
        {
            "plain": [make.background() + make.noise() for _ in major],
            "major": [make.background() + make.standard(row) + make.noise() for row in major],
        }
    )
    # Planted traits lift the threshold of Q_SHAPE, so that many null peaks are called.
    planted = make.frame({"planted": [make.noise() * 3.0 ** make.calls[row] for row in np.tile(major, 2)]})
    study = panel.search(pd.concat([traits, planted]), arguments.threads, fdr=0.5)
    p = study.signals[study.signals.GENE.isin(traits.index)].P_PARTNER.dropna()
    for level in (LEVEL, 0.2):
        _at_most((p <= level).sum(), len(p), "false signals' partners", require, level)
    return pd.DataFrame([{"signals": len(p), "0.05": (p <= LEVEL).mean(), "0.2": (p <= 0.2).mean()}])


def _replicates(signal: Any, y: pd.Series, panel: Panel, study: Any) -> bool:
    """Test a signal in other samples, one-sided at 5%, by Brown-Forsythe on the values as measured.

    The trait's mean signals on the same contig are regressed out first, so that no phantom replicates.
    """
    y = y.dropna()
    linked = study.signals.query("GENE == @signal.GENE and CHROM == @signal.CHROM").ID
    design = np.column_stack([np.ones(len(y)), panel.calls.loc[linked, y.index].T])
    rest, calls = y - design @ np.linalg.lstsq(design, y)[0], panel.calls.loc[signal.ID, y.index]
    groups = [rest[calls == copies] for copies in (0, 1)]
    first, second = ((group - group.median()).abs().mean() for group in groups)
    return bool((second - first) * signal.BETA_VAR > 0 and levene(*groups).pvalue <= 2 * LEVEL)


def real(arguments: Namespace, require: Require) -> pd.DataFrame | None:
    """List the variance loci of the real cross, and count those found in half of it that replicate."""
    if not arguments.cross:
        return None
    panel, traits = (
        _cross(arguments.cross),
        pd.read_csv(arguments.cross / "traits.tsv.gz", sep="\t", index_col=0),
    )
    signals = panel.search(traits, arguments.threads).signals.query("KIND != 'mean'")
    require(15 <= len(signals) <= 30, f"the cross has {len(signals)} variance loci, not about 20")
    for trait, (contig, position, partner_contig, partner_position) in KNOWN.items():
        same = signals[
            (trait == signals.GENE) & (contig == signals.CHROM) & (partner_contig == signals.PARTNER_CHROM)
        ]
        near = ((same.POS - position).abs() <= NEARBY) & (
            (same.PARTNER_POS - partner_position).abs() <= NEARBY
        )
        require((near & (same.P_PARTNER <= LEVEL)).any(), f"{trait}: its locus or its partner was not found")
    replicated, rng = [], np.random.default_rng([SEED, 3])
    for _ in range(arguments.splits):
        half = rng.permutation(traits.shape[1]) < traits.shape[1] // 2
        for first, second in ((half, ~half), (~half, half)):
            study = panel.search(traits.loc[:, first], arguments.threads)
            found = study.signals.query("KIND != 'mean'").itertuples()
            replicated += [_replicates(one, traits.loc[one.GENE, second], panel, study) for one in found]
    partnered = (signals.P_PARTNER <= LEVEL).sum()
    print(f"{len(signals)} loci in {signals.GENE.nunique()} traits, {partnered} with a partner")
    print(f"{sum(replicated)} of {len(replicated)} loci found in one half replicate in the other")
    require(np.mean(replicated) >= 0.7, "under 70% of the loci replicate")
    return signals[["GENE", "ID", "KIND", "SD_RATIO", "PARTNER_ID", "P_PARTNER", "EXPLAINED"]]


PARTS = {part.__name__: part for part in (null, power, partners, real)}


def main() -> None:
    parser = script_parser(__doc__, "out/variance", tiny=False)
    parser.add_argument("--cross", type=Path, metavar="FOLDER", help="the cross that docs/cross.md describes")
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=list(PARTS), help="what to check")
    parser.add_argument("--traits", type=int, default=200, help="of each simulated kind")
    parser.add_argument("--thin", type=int, default=4, help="simulate on one variant in so many")
    parser.add_argument("--splits", type=int, default=2, help="of the real cross into halves")
    parser.add_argument("--threads", type=int, default=granted_threads(), help="cores to use")
    logging.getLogger("mobs_cli").setLevel(logging.ERROR)
    run_parts("validate_variance", PARTS, parser.parse_args())


if __name__ == "__main__":
    main()
