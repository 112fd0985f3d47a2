"""`--config FILE.toml` gives defaults for any flag, which the command line overrides."""

import difflib
import re
import tomllib
from collections.abc import Iterable, Iterator
from typing import Any

import click

from mobs_cli.errors import MobsError


def _options(command: click.Command) -> dict[str, click.Option]:
    """Give a command's options by long flag, without its dashes."""
    options = (parameter for parameter in command.params if isinstance(parameter, click.Option))
    return {
        flag[2:]: option
        for option in options
        for flag in option.opts
        if flag[:2] == "--" and flag != "--config"
    }


def _family(command: click.Command) -> Iterator[click.Command]:
    """List a command and all its subcommands."""
    yield command
    if isinstance(command, click.Group):
        for child in command.commands.values():
            yield from _family(child)


def _read(path: str) -> dict[str, Any]:
    try:
        with open(path, "rb") as file:
            data = file.read(1 << 20)
        return tomllib.loads(data.decode("utf-16" if data[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig"))
    except OSError as error:
        raise MobsError(
            f"{path}: cannot read ({error.strerror}): check the path given to --config"
        ) from error
    except (tomllib.TOMLDecodeError, UnicodeDecodeError) as error:
        raise MobsError(
            f"{path}: not valid TOML ({error}): write lines such as `components = 5`, in UTF-8"
        ) from error


def _check_keys(path: str, keys: Iterable[str], known: Iterable[str], what: str) -> None:
    known = sorted(known)
    for key in keys:
        if key not in known:
            close = difflib.get_close_matches(key, known, 1)
            cure = f"did you mean `{close[0]}`?" if close else "see `mobs COMMAND --help` for the names"
            raise MobsError(f"{path}: unknown {what} `{key}`: {cure}")


def _plain(table: dict[str, Any]) -> dict[str, Any]:
    return {key.replace("_", "-"): value for key, value in table.items()}


def _as_typed(value: Any, option: click.Option) -> Any:
    """Give what the user would have typed, so that it is checked alike: 2.5 is no whole number."""
    if option.multiple:
        return [str(item) for item in (value if isinstance(value, list) else [value])]
    return ",".join(map(str, value)) if isinstance(value, list) else str(value)


def apply_config(context: click.Context, parameter: click.Parameter, path: str | None) -> None:
    """Top-level keys serve every command that has the flag; a [command] section serves that command."""
    if path is None:
        return
    root = context.find_root()
    group = root.command
    names = group.list_commands(root) if isinstance(group, click.Group) else []
    commands = {name: found for name in names if (found := group.get_command(root, name))}  # type: ignore[attr-defined]
    flags = {
        name: {key for member in _family(found) for key in _options(member)}
        for name, found in commands.items()
    }
    content = _plain(_read(path))
    sections = {name: _plain(table) for name, table in content.items() if isinstance(table, dict)}
    shared = {key: value for key, value in content.items() if key not in sections}
    _check_keys(path, sections, flags, "section")
    _check_keys(path, shared, set().union(*flags.values()), "key")
    for name, table in sections.items():
        _check_keys(path, table, flags[name], f"[{name}] key")
    options = _options(context.command)
    defaults = {}
    for key, value in (shared | sections.get(root.invoked_subcommand or "", {})).items():
        if option := options.get(key):
            defaults[option.name or key] = typed = _as_typed(value, option)
            try:
                option.type_cast_value(context, typed)
            except click.BadParameter as error:
                reason = re.sub(r"\.$", "", error.message)
                raise MobsError(f"{path}: `{key}`: {reason}: correct its value") from error
    context.default_map = defaults
    context.meta["config"] = path
