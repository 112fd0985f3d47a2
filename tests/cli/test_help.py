"""`--help` comes in titled groups, with few enough everyday flags to read at a glance."""

import re

import click
import pytest

from mobs_cli.cli.main import COMMANDS, mobs
from mobs_cli.cli.options.groups import EVERYDAY

ROOT = click.Context(mobs, **mobs.context_settings)
LEAVES = {name: mobs.get_command(ROOT, name) for name in COMMANDS}
LEAVES |= {f"plot {name}": command for name, command in LEAVES.pop("plot").commands.items()}


@pytest.mark.parametrize("name", LEAVES)
def test_every_flag_is_in_one_group_and_the_everyday_ones_are_first(name):
    command = LEAVES[name]
    groups = re.findall(r"(?m)^(\w.*):\n((?:  .*\n?)+)", command.get_help(click.Context(command, ROOT, name)))
    flags = {title: re.findall(r"(?m)^  (?:-\w, )?(--[\w-]+)", text) for title, text in groups}
    options = [max(one.opts, key=len) for one in command.params if not getattr(one, "hidden", True)]
    assert sorted(flag for group in flags.values() for flag in group) == sorted([*options, "--help"])
    assert next(iter(flags)) == EVERYDAY and len(flags[EVERYDAY]) <= 10
    assert "--help" not in flags[EVERYDAY]
