"""Tables 1 and 2, on the cis windows of GEUVADIS genes from chromosome 22."""

import tempfile
from contextlib import closing
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from common import EXPRESSION, GENOTYPES

from mobs_cli import MobsError
from mobs_cli.io.genotypes.opening import open_genotypes
from mobs_cli.io.genotypes.source import MISSING, ReadOptions
from mobs_cli.io.tables.expression import Gene, open_expression
from mobs_cli.io.tables.reader import TableOptions
from mobs_cli.runtime.progress import Progress
from mobs_cli.simulate.run import FILES, Simulation, simulate
from paper.comparison import METHODS, Comparison, cross_validate, lasso_predictions, mean_distance
from paper.run import Run, summarise

REAL_FILES = (GENOTYPES, EXPRESSION)
WINDOW = 1_000_000
COMPONENTS = 5


class Size(NamedTuple):
    genes: int
    folds: int
    chosen: int


FULL, TINY = Size(genes=16, folds=5, chosen=50), Size(genes=2, folds=2, chosen=5)


class Data(NamedTuple):
    """One chromosome's variants that have every call and more than one genotype, as in the paper."""

    calls: np.ndarray
    positions: np.ndarray
    genes: list[Gene]


def _read(genotypes: Path, expression: Path) -> Data:
    with open_expression(str(expression), TableOptions()) as table:
        samples, genes = table.samples, list(table.genes())
    with closing(open_genotypes([str(genotypes)], ReadOptions())) as source:
        source.select(samples)
        chunks = [source.decode(task.payload) for task in source.tasks()]
    calls = np.concatenate([chunk.calls for chunk in chunks])
    positions = np.array([int(site.split(b"\t")[1]) for chunk in chunks for site in chunk.sites.splitlines()])
    usable = (calls != MISSING).all(axis=1) & (np.ptp(calls, axis=1) > 0)
    return Data(calls[usable], positions[usable], genes)


def _load(run: Run) -> Data:
    if run.tiny:
        with tempfile.TemporaryDirectory() as folder:
            simulate(Simulation("demo", 80, 100, "common", run.seed), folder)
            return _read(*(Path(folder, name) for name in FILES[:2]))
    paths = [run.data / name for name in REAL_FILES]
    for path in paths:
        if not path.is_file():
            raise MobsError(f"{path}: no such file: run `make geuvadis`, or give --data")
    return _read(*paths)


def _measure(run: Run, size: Size, x: np.ndarray, values: np.ndarray, folds: np.ndarray) -> pd.DataFrame:
    """MSE_LEAKY screens once, on all samples, to show how much that flatters a method."""
    comparison, y = Comparison(COMPONENTS, run.schedule), (values - values.mean()) / values.std()
    chosen = comparison.best(x, y, size.chosen, run.seed)
    honest = cross_validate(comparison, x, y, folds, size.chosen, run.seed)
    leaky, mean_alone = np.empty_like(honest), np.empty_like(y)
    for fold in range(size.folds):
        train = folds != fold
        leaky[:, ~train] = [lasso_predictions(x[rows], y, train) for rows in chosen]
        mean_alone[~train] = y[train].mean()
    return pd.DataFrame(
        {
            "METHOD": METHODS,
            "VARIANTS": len(x),
            "MEAN_DISTANCE": [mean_distance(x[rows], y) for rows in chosen],
            "SHARED_WITH_MOBS": [len(np.intersect1d(rows, chosen[0])) for rows in chosen],
            "MSE": np.mean((honest - y) ** 2, axis=1),
            "MSE_LEAKY": np.mean((leaky - y) ** 2, axis=1),
            "MSE_NO_VARIANTS": np.mean((mean_alone - y) ** 2),
        }
    )


def _summary(genes: dict[str, pd.DataFrame], column: str, beside: list[str]) -> pd.DataFrame:
    values = np.array([gene[column] for gene in genes.values()])
    others = {name: np.mean([gene[name] for gene in genes.values()], axis=0) for name in beside}
    return summarise(values, METHODS).assign(MEDIAN=np.median(values, axis=0), **others)


def reproduce(run: Run) -> None:
    data, size = _load(run), TINY if run.tiny else FULL
    folds = run.rng().permutation(data.calls.shape[1]) % size.folds
    results = {}
    with Progress("geuvadis", "genes") as progress:
        for part in np.array_split(np.arange(len(data.genes)), size.genes):  # evenly along the chromosome
            gene = data.genes[part[len(part) // 2]]
            x = data.calls[np.abs(data.positions - gene.anchor) <= WINDOW]
            results[gene.id] = _measure(run, size, x, gene.values, folds)
            progress.advance(1, len(results) / size.genes)
    run.save_table("genes", pd.concat(results, names=["GENE"]).reset_index(level=0), show=False)
    first = _summary(results, "MEAN_DISTANCE", ["SHARED_WITH_MOBS"])
    second = _summary(results, "MSE", ["MSE_LEAKY", "MSE_NO_VARIANTS"])
    second["GENES_BELOW_NO_VARIANTS"] = sum(gene.MSE < gene.MSE_NO_VARIANTS for gene in results.values())
    run.save_table("table1", first)
    run.save_table("table2", second)
    distance, error = (table.set_index("METHOD").MEAN.drop("MOBS-BF") for table in (first, second))
    run.verdict(set(distance.nsmallest(2).index) == {"MOBS", "FUSEDK"}, "Table 1: MOBS and FUSEDK are lowest")
    run.verdict(
        set(error.nsmallest(3).index) == {"MOBS", "FUSEDK", "JYL"}, "Table 2: MOBS, FUSEDK and JYL lead"
    )
    run.verdict(second.MEAN > second.MSE_NO_VARIANTS, "Table 2: on average no method beats using no variant")
    run.verdict(
        second.MSE_LEAKY < second.MSE_NO_VARIANTS, "Table 2: all do if the screen sees the test samples"
    )
