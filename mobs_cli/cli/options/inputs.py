"""Answers `--list-inputs`, by which a workflow learns which files a result depends on."""

import click

from mobs_cli.io.genotypes.opening import input_files
from mobs_cli.io.tables.kinship import kinship_files
from mobs_cli.io.vcf.remote import is_url


def list_inputs(context: click.Context) -> list[str]:
    """Return the local files that a command would read, with their sidecars. No index changes a result."""
    found = [context.meta.get("config")]
    for parameter in context.command.params:
        names_files = isinstance(parameter, click.Argument) or (parameter.metavar or "").startswith("FILE")
        if names_files and parameter.name != "output" and (value := context.params.get(str(parameter.name))):
            for path in [value] if isinstance(value, str) else value:
                found += kinship_files(path) if parameter.name == "kinship" else input_files([path])
    return [
        path
        for path in dict.fromkeys(found)
        if path and not (is_url(path) or path.endswith((".tbi", ".csi")))
    ]
