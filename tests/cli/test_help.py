"""`--help` comes in titled groups, with few enough everyday flags to read at a glance."""

import re

import click
import pytest
from running import mobs as run

from mobs_cli.cli.main import COMMANDS, mobs
from mobs_cli.cli.options.groups import EVERYDAY

ROOT = click.Context(mobs, **mobs.context_settings)
LEAVES = {name: mobs.get_command(ROOT, name) for name in COMMANDS}
LEAVES |= {f"plot {name}": command for name, command in LEAVES.pop("plot").commands.items()}


@pytest.mark.parametrize("name", LEAVES)
def test_every_flag_is_in_one_group_and_the_everyday_ones_are_first(name):
    command = LEAVES[name]
    context = click.Context(command, ROOT, name)
    context.meta["help_all"] = True
    groups = re.findall(r"(?m)^(\w.*):\n((?:  .*\n?)+)", command.get_help(context))
    flags = {title: re.findall(r"(?m)^  (?:-\w, )?(--[\w-]+)", text) for title, text in groups}
    options = [max(one.opts, key=len) for one in command.params if not getattr(one, "hidden", True)]
    assert sorted(flag for group in flags.values() for flag in group) == sorted([*options, "--help"])
    assert next(iter(flags)) == EVERYDAY and len(flags[EVERYDAY]) <= 10
    assert "--help" not in flags[EVERYDAY]


def test_help_shows_what_most_runs_need_and_help_all_the_rest():
    short, long = (
        re.findall(r"(?m)^  (?:-\w, )?(--[\w-]+)", run("cis", flag).stdout) for flag in ("-h", "--help-all")
    )
    assert len(short) <= 28 and {"--covariates", "--transform", "--independent", "--help-all"} <= set(short)
    assert set(short) < set(long) and "--tau-mu" in set(long) - set(short)


def test_a_repeated_flag_is_named_unless_its_values_are_joined():
    twice = (
        "--window",
        1,
        "--window",
        2,
        "-r",
        "1",
        "-r",
        "2",
        "--quiet",
        "--quiet",
        "-o",
        "a",
        "--output",
        "b",
    )
    warnings = re.findall(r"warning: (\S+) is given 2 times", run("cis", *twice, check=False).stderr)
    assert warnings == ["--window", "--output"]
