"""`mobs plot`."""

import click


@click.group("plot")
def command() -> None:
    """Draw a baseline, a scan, one variant or a study's genes."""
