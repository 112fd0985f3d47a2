"""This is the `mobs` command, and the one place where failures become messages and exit statuses."""

import gc
import logging
import os
import signal
import sys
from importlib import import_module
from types import FrameType
from typing import NoReturn

import click

from mobs_cli import __version__
from mobs_cli.errors import MobsError

COMMANDS = (
    "fit-baseline",
    "screen",
    "fit-prior",
    "merge",
    "cis",
    "trans",
    "report",
    "coloc",
    "replicate",
    "plot",
    "simulate",
    "tune",
)
BLAS_THREAD_VARIABLES = (
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "OMP_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
)


class _Commands(click.Group):
    """Each command is `command` in the module of its name."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in COMMANDS:
            return None
        return import_module(f"mobs_cli.cli.{cmd_name.replace('-', '_')}").command


@click.group(
    cls=_Commands,
    context_settings={"help_option_names": ["-h", "--help"], "show_default": True, "max_content_width": 110},
)
@click.version_option(__version__, prog_name="mobs")
def mobs() -> None:
    """Screen variants for any change in a gene's expression: mean, variance or shape.

    \b
    Example:
      mobs fit-baseline expression.bed.gz --gene ENSG00000183172 -o baseline.npz
      mobs screen baseline.npz genotypes.vcf.gz -o result.tsv.gz
    """


class _Stopped(BaseException):
    """A signal to stop becomes this exception, so that partial files are removed on the way out."""


def _stop(number: int, frame: FrameType | None) -> None:
    for other in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        signal.signal(other, signal.SIG_IGN)  # a second signal must not cut the clean-up short
    raise _Stopped(number)


class _Formatter(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        level = "" if record.levelno == logging.INFO else f"{record.levelname.lower()}: "
        over_bar = "\r\033[K" if sys.stderr.isatty() else ""
        one_line = "".join(c if c.isprintable() else repr(c)[1:-1] for c in record.getMessage())
        return f"{over_bar}mobs: {level}{one_line}"


class _Handler(logging.StreamHandler):
    def handleError(self, record: logging.LogRecord) -> None:
        """A log that nobody reads any more, or that fills its disk, is no reason to lose the run."""
        if isinstance(sys.exception(), OSError):
            _discard(2)
        else:
            super().handleError(record)


def _discard(descriptor: int) -> None:
    """Send a stream nowhere, or Python's last flush would fail again, and change the exit status."""
    os.dup2(os.open(os.devnull, os.O_WRONLY), descriptor)


def _fill_closed_streams() -> None:
    """A daemon or scheduler may start a job without them, and the next file opened would take their place.

    Standard output is filled read-only, so that a result that is sent there fails, and does not vanish.
    """
    for number, name in enumerate(("stdin", "stdout", "stderr")):
        if getattr(sys, name) is None:
            filler = os.open(os.devnull, os.O_WRONLY if name == "stderr" else os.O_RDONLY)
            os.dup2(filler, number)
            setattr(sys, name, open(number, "w" if number else "r", closefd=False))  # noqa: SIM115


def _run(log: logging.Logger) -> int:
    try:
        with mobs.make_context("mobs", sys.argv[1:]) as context:
            mobs.invoke(context)
        sys.stdout.flush()
    except click.exceptions.Exit as done:
        return done.exit_code
    except click.ClickException as error:
        error.show()
        return error.exit_code
    except BrokenPipeError:
        _discard(1)
    except _Stopped as stopped:
        log.error(f"stopped by {signal.Signals(stopped.args[0]).name}")
        return 128 + stopped.args[0]
    except MobsError as error:
        log.error(str(error))
        return 1
    except OSError as error:
        log.error(f"{error.filename}: {error.strerror}: check the path" if error.filename else str(error))
        _discard(1)
        return 1
    except MemoryError:
        log.error("out of memory: ask for more, or lower --threads, --chunk-size or the baseline's --draws")
        return 1
    return 0


def main() -> NoReturn:
    _fill_closed_streams()
    for name in BLAS_THREAD_VARIABLES:
        os.environ[name] = "1"  # before NumPy loads: --threads is spent on processes
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        if number != signal.SIGHUP or signal.getsignal(number) != signal.SIG_IGN:  # as under nohup
            signal.signal(number, _stop)
    handler = _Handler()
    handler.setFormatter(_Formatter())
    log = logging.getLogger("mobs_cli")
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    log.propagate = False
    status = _run(log)
    gc.freeze()  # or the exit would search every object of SciPy for cycles, for a tenth of a second
    sys.exit(status)
