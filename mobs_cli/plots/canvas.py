"""What all figures share: style, colours, and writing the same bytes for the same input."""

import contextlib
import io
import logging
import os
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import matplotlib.style
from matplotlib.figure import Figure

from mobs_cli.errors import MobsError
from mobs_cli.runtime.output import Outputs

log = logging.getLogger(__name__)

# Okabe and Ito's palette, which readers with any common colour blindness can tell apart.
BLUE, ORANGE, GREEN, RED, SKY, PURPLE = "#0072B2", "#E69F00", "#009E73", "#D55E00", "#56B4E9", "#CC79A7"
GREY, DARK = "#9A9A9A", "#303030"
METADATA: dict[str, dict[str, None]] = {"png": {}, "pdf": {"CreationDate": None}, "svg": {"Date": None}}
STYLE: dict[str, Any] = {
    "font.size": 8,
    "axes.titlesize": 8,
    "axes.titlelocation": "left",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.linewidth": 0.6,
    "axes.formatter.useoffset": False,
    "axes.formatter.limits": (-4, 7),
    "figure.titlesize": 9,
    "figure.titleweight": "bold",
    "figure.labelsize": 8,
    "figure.constrained_layout.use": True,
    "legend.fontsize": 7,
    "legend.frameon": False,
    "lines.linewidth": 1.3,
    "lines.markeredgewidth": 0,
    "xtick.labelsize": 7,
    "ytick.labelsize": 7,
    "xtick.major.width": 0.6,
    "ytick.major.width": 0.6,
    "text.parse_math": False,
    "pdf.fonttype": 42,
    "svg.hashsalt": "mobs",
}
WIDTH = 7.2  # inches: two columns of a journal


@dataclass(frozen=True)
class Picture:
    output: str
    dpi: int = 300
    title: str | None = None
    config: str | None = None


def plain(name: str, longest: int = 40) -> str:
    """A name from a file, fit to be shown."""
    name = "".join(letter if letter.isprintable() else "?" for letter in name)
    return name if len(name) <= longest else f"{name[: longest - 1]}…"


@contextlib.contextmanager
def canvas(picture: Picture, inputs: Sequence[str | None]) -> Iterator[Figure]:
    """A figure that is written once the block succeeds. A bad output name fails before any work."""
    kind = os.path.splitext(picture.output)[1][1:].lower()
    if kind not in METADATA:
        raise MobsError(f"{picture.output}: unknown kind of picture: end its name in .png, .pdf or .svg")
    with Outputs([*inputs, picture.config]) as outputs, matplotlib.style.context(["default", STYLE]):
        file, figure, buffer = outputs.open(picture.output), Figure(), io.BytesIO()
        yield figure
        if picture.title is not None:
            figure.suptitle(plain(picture.title, 200))
        with warnings.catch_warnings(record=True) as caught:
            figure.savefig(buffer, format=kind, dpi=picture.dpi, metadata=METADATA[kind])
        file.write(buffer.getvalue())
    if caught:  # such as a letter that the font lacks
        log.warning(f"{picture.output}: {caught[0].message}")
