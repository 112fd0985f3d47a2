"""This module reads the options of `mobs tune`."""

from typing import Any

import click

from mobs_cli.cli.options import common, model
from mobs_cli.cli.options.groups import GroupedCommand
from mobs_cli.flags import from_flags
from mobs_cli.stats.settings import Hyperparameters

PRECISIONS = ("tau-mu", "tau-sigma", "tau-omega")


def _settings(hyper: Hyperparameters) -> dict[str, str]:
    """Give by flag k, the precisions, and whatever else is not at its default."""
    default = Hyperparameters(hyper.components).resolved()
    return {
        flag: f"{value:.10g}"
        for name, value in hyper.resolved().items()
        if (flag := name.replace("_", "-")) in ("components", *PRECISIONS) or value != default[name]
    }


@click.command("tune", cls=GroupedCommand)
@click.option(
    "--target",
    type=common.Share(1e-6, 1e3),
    help="Find the tau values that give this ratio, by scaling them together.",
)
@click.option(
    "--hold", type=click.Choice(PRECISIONS), multiple=True, help="Leave this one as it is. Repeatable."
)
@model.hyperparameters
@click.option(
    "--simulations", type=click.IntRange(100, 10_000_000), default=200_000, help="Draws from the prior."
)
@common.seed
@common.general
def command(target: float | None, hold: tuple[str, ...], simulations: int, seed: int, **flags: Any) -> None:
    """Show the prior signal-to-noise ratio, or reach a chosen one.

    The ratio says how far a genotype's density is expected to lie from the baseline's. Chen and Dunson
    advise 0.05 to 0.1. The output is a file for --config, and repeats the settings as flags.

    \b
    Example:
      mobs tune --components 7 --target 0.1 > tuned.toml
      mobs fit-baseline expression.bed.gz --gene ENSG00000183172 --config tuned.toml -o baseline.npz
    """
    from mobs_cli.stats.mixture.tuning import signal_to_noise, tune

    hyper = from_flags(Hyperparameters, flags)
    if target is not None:
        hyper = tune(hyper, target, [flag.replace("-", "_") for flag in hold], simulations, seed)
    elif hold:
        raise click.UsageError("--hold needs --target.")
    ratio, settings = signal_to_noise(hyper, simulations, seed), _settings(hyper)
    click.echo(f"# signal-to-noise ratio: {ratio.value:.4g} (Monte Carlo error {ratio.error:.1g})")
    click.echo("# as flags: " + " ".join(f"--{flag} {value}" for flag, value in settings.items()))
    for flag, value in settings.items():
        click.echo(f"{flag} = {value}")
