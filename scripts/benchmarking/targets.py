"""The speed targets of `mobs screen`, with this processor's own BLAS kernels and with those for AVX2."""

import sys
from collections.abc import Iterator, Sequence

from benchmarking.inputs import Case, Inputs, run
from benchmarking.measure import Cost, alternately, measure
from benchmarking.peers import KAPPA, plink2, screen

BLAS = {"native": [], "Haswell": ["env", "OPENBLAS_CORETYPE=Haswell"]}
LARGE_COHORT, LARGEST_MB = 46_200, 1500


def _rows(
    case: str, ours: Sequence[Cost], theirs: Sequence[Cost], target: float
) -> Iterator[dict[str, object]]:
    for blas, mobs, other in zip(BLAS, ours, theirs, strict=True):
        ratio = mobs.wall_s / other.wall_s
        yield {
            "case": case,
            "blas": blas,
            "mobs_s": mobs.wall_s,
            "other_s": other.wall_s,
            "ratio": ratio,
            "target": target,
            "met": ratio <= target,
            "mobs_cpu_s": mobs.cpu_s,
            "other_cpu_s": other.cpu_s,
            "mobs_mb": mobs.peak_mb,
        }


def _each_blas(command: Sequence[object]) -> list[list[object]]:
    return [[*prefix, *command] for prefix in BLAS.values()]


def against_plink2(inputs: Inputs) -> Iterator[dict[str, object]]:
    work, repeats = inputs.work, 1 if inputs.tiny else 3
    cases = {
        "VCF.gz": (inputs.copies(), 0.9),
        "VCF.gz, rare": (inputs.simulated(1_000_000), 1.0),
        "BCF": (inputs.converted(".bcf"), 1.2),
        ".pgen": (inputs.converted(".pgen"), 3.0),
    }
    for name, (case, target) in cases.items():
        default = screen(case, work / "result.tsv")
        given = _each_blas([*default, "--kappa", KAPPA]) if name == "VCF.gz" else []
        commands = [plink2(case, work), *_each_blas(default), *given]
        theirs, *ours = alternately(commands, work / "log.txt", repeats)
        yield from _rows(f"{name} / plink2", ours[:2], [theirs] * 2, target)
        if given:
            yield from _rows("--kappa / default", ours[2:], ours[:2], 1.0)


def large_cohort(inputs: Inputs) -> Iterator[dict[str, object]]:
    """On one thread, beside the checkout given as --before. The chains are short, as only screen is timed."""
    work, flags = inputs.work, ("--burn-in", 200, "--thin", 5)
    case, before = inputs.simulated(100_000, LARGE_COHORT, *flags), Cost(*[float("nan")] * 3)
    if inputs.before:
        # -P keeps the working folder's package from hiding the other. It may not read our baselines.
        older = ["env", f"PYTHONPATH={inputs.before.resolve()}", sys.executable, "-P", "-m", "mobs_cli"]
        own = Case(case.baseline.with_name("before.npz"), case.genotypes)
        if not own.baseline.exists():
            expression = case.genotypes.with_name("expression.bed")
            run(*older, "fit-baseline", expression, "--gene", "mean", "-o", own.baseline, "--quiet", *flags)
        before = measure([screen(own, work / "result.tsv", 1, older)], work / "log.txt")
    ours = alternately(_each_blas(screen(case, work / "result.tsv", 1)), work / "log.txt", 1)
    for row, cost in zip(_rows("46,200 samples / before", ours, [before] * 2, 1 / 3), ours, strict=True):
        yield row | {"met": row["met"] and cost.peak_mb <= LARGEST_MB, "other_mb": before.peak_mb}
