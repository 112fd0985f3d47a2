"""`screen` and `fit-prior` share these arguments and options."""

import click

from mobs_cli import limits
from mobs_cli.cli.options import cohort, common, groups, model, tables, variants
from mobs_cli.flags import Flags

files = click.argument("files", metavar="BASELINE... GENOTYPES...", nargs=-1, required=True)
knots = groups.together(
    click.option(
        "--knots",
        type=click.IntRange(2, limits.MAX_KNOTS),
        metavar="D",
        help="Take a table's rows of measurements as continuous predictors, with this many knots. Try 4.",
    ),
    title=groups.VARIANTS,
)
shared = groups.together(
    model.exact,
    variants.selection,
    knots,
    cohort.samples,
    tables.text,
    common.shard,
    common.threads,
    common.general,
)


def sort_files(paths: tuple[str, ...]) -> tuple[tuple[str, ...], ...]:
    """Tell baselines, genotypes and priors apart.

    The last arrive when a shell expands `--prior prior*.npz`.
    """
    from mobs_cli.io.results.archive import archive_kind

    kinds = ["baseline", *map(archive_kind, paths[1:])]
    genotypes = tuple(path for path, kind in zip(paths, kinds, strict=True) if kind is None)
    if not genotypes and archive_kind(paths[0]) is None and len(paths) > 1:
        raise click.UsageError("Give the baseline first, then the genotypes.")
    if not genotypes:
        raise click.UsageError("Give GENOTYPES after the baseline: a file, or - for standard input.")
    priors = tuple(path for path, kind in zip(paths, kinds, strict=True) if kind == "prior")
    return tuple(path for path in paths if path not in genotypes + priors) or paths[:1], genotypes, priors


def with_knots(flags: Flags) -> Flags:
    """Add what --knots implies. A number between 0 and 2 may be a dosage or a measurement, but not both."""
    for flag, given in (("--soft-calls", flags["soft_calls"]), ("--field", flags["field"])):
        if flags["knots"] and given:
            raise click.UsageError(
                f"--knots is for measurements and {flag} is for genotypes: give one of them."
            )
    return {**flags, "continuous": bool(flags["knots"])}
