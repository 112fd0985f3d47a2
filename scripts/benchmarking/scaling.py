"""Measures how time and memory grow with threads, variants and samples."""

from collections.abc import Iterator

from benchmarking.inputs import Inputs
from benchmarking.measure import alternately, measure
from benchmarking.peers import recorded, screen, variants_read


def threads(inputs: Inputs) -> Iterator[dict[str, object]]:
    work = inputs.work
    for name, case in {"real": inputs.copies(), "rare": inputs.simulated(3_800_000)}.items():
        commands = [screen(case, work / "result.tsv", count) for count in (1, 2)]
        costs = alternately(commands, work / "log.txt", 1 if inputs.tiny else 3)
        for count, cost in enumerate(costs, 1):
            sizes = {"input": name, "variants": variants_read(work / "result.tsv"), "threads": count}
            yield sizes | cost._asdict() | {"speed_up": costs[0].wall_s / cost.wall_s}


def samples(inputs: Inputs) -> Iterator[dict[str, object]]:
    """Screen ever larger cohorts. The chains are short, as only the screen is timed."""
    for count in (462, 4_620, 46_200):
        case = inputs.simulated(100_000, count, "--burn-in", 200, "--thin", 5)
        cost = measure([screen(case, inputs.work / "result.tsv", 1)], inputs.work / "log.txt")
        yield {"samples": recorded(inputs.work / "result.tsv")["samples"]["used"]} | cost._asdict()


def genome(inputs: Inputs) -> Iterator[dict[str, object]]:
    """Screen the paper's size, and a tenth of it."""
    result = inputs.work / "result.tsv"
    for variants in (3_800_000, 38_000_000):
        cost = measure([screen(inputs.simulated(variants), result)], inputs.work / "log.txt")
        yield (
            {"variants": variants_read(result)} | cost._asdict() | {"result_mb": result.stat().st_size / 1e6}
        )
    result.unlink()
