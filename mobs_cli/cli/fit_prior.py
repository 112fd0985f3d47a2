"""This module reads the options of `mobs fit-prior`."""

from typing import Any

import click

from mobs_cli.cli.options import common, scanning
from mobs_cli.cli.options.groups import GroupedCommand
from mobs_cli.flags import from_flags


@click.command("fit-prior", cls=GroupedCommand)
@scanning.files
@common.archive_output
@scanning.shared
def command(files: tuple[str, ...], **flags: Any) -> None:
    """Save what a shard says about kappa, for `screen --prior`.

    Give it the filters that `screen` will have. Priors of all shards, or of all chromosomes, pool to
    exactly the kappa of a single run.

    \b
    Example:
      mobs fit-prior baseline.npz genotypes.vcf.gz --shard 3/20 -o prior.3.npz
    """
    from mobs_cli.analyses.screen.file_scan import ScanJob
    from mobs_cli.analyses.screen.prior_file import fit_prior

    baselines, genotypes, priors = scanning.sort_files(files)
    if priors:
        raise click.UsageError(f"{priors[0]} is a prior: give it to `mobs screen --prior`.")
    fit_prior(from_flags(ScanJob, scanning.with_knots(flags | {"paths": genotypes, "baselines": baselines})))
