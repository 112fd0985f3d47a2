"""Give every figure one style and palette, and save it as the same bytes for the same input.

A picture is a function that returns a Figure. It is decorated with `@styled()`, and starts from `new_figure`.
"""

import contextlib
import io
import logging
import os
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import matplotlib.style
import numpy as np
from matplotlib.axis import Axis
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


FilePath = str | os.PathLike[str]


@dataclass(frozen=True)
class Picture:
    """Say where the shell saves a figure, and how."""

    output: str
    dpi: int = 300
    title: str | None = None
    config: str | None = None


@contextlib.contextmanager
def styled() -> Iterator[None]:
    """Apply `STYLE` in place of the user's matplotlib settings, in a block or as a decorator."""
    with matplotlib.style.context(["default", STYLE]):
        yield


class StyledFigure(Figure):
    """Keep the style when the figure is drawn later, as matplotlib makes ticks and embeds fonts only then."""

    def draw(self, renderer: Any) -> None:
        with styled():
            super().draw(renderer)

    def savefig(self, *arguments: Any, **options: Any) -> None:
        with styled():
            super().savefig(*arguments, **options)

    def _repr_png_(self) -> bytes:
        """Show the figure in a notebook, which would otherwise need pyplot."""
        buffer = io.BytesIO()
        self.savefig(buffer, format="png", dpi=120)
        return buffer.getvalue()


def new_figure(height: float, width: float = WIDTH) -> Figure:
    """Make an empty figure of this size in inches. It is not registered with pyplot, so needs no display."""
    return StyledFigure((width, height))


def plain(name: str, longest: int = 40) -> str:
    """Make a name from a file fit to be shown, by masking control characters and cutting its length."""
    name = "".join(letter if letter.isprintable() else "?" for letter in name)
    return name if len(name) <= longest else f"{name[: longest - 1]}…"


def genotype_names(ref: str, alt: str, longest: int = 2) -> list[str]:
    """Name the genotypes with 0, 1 and 2 ALT copies, by their alleles if these are short enough."""
    if "." in (ref, alt):  # as in a table of genotypes
        return ["0 ALT", "1 ALT", "2 ALT"]
    if max(len(ref), len(alt)) > longest:
        ref, alt = ("REF", "ALT") if longest > 2 else ("R", "A")
    return [plain(f"{ref}/{ref}"), plain(f"{ref}/{alt}"), plain(f"{alt}/{alt}")]


def name_contigs(axis: Axis, names: Sequence[str], edges: np.ndarray, letters: int = 110) -> list[float]:
    """Label as many contigs as fit on an axis that is `letters` long, and return where those start.

    The contigs lie end to end, and `edges` (contigs + 1,) has their bounds.
    """
    ticks, starts, free = {}, [], -np.inf
    for name, start, end in zip(names, edges, edges[1:], strict=False):
        label, middle = plain(name.removeprefix("chr") or name, 12), (start + end) / 2
        width = len(label) + 0.7 if axis is axis.axes.xaxis else 3
        reach = width / 2 * edges[-1] / letters
        if end > start and middle - reach >= free:
            ticks[middle], free = label, middle + reach
            starts.append(start)
    axis.set_ticks(list(ticks), list(ticks.values()))
    return starts


def save(draw: Callable[[], Figure], picture: Picture, inputs: Sequence[str | None]) -> None:
    """Write the figure that `draw` returns. A bad output name, or one of `inputs`, fails before any work."""
    kind = os.path.splitext(picture.output)[1][1:].lower()
    if kind not in METADATA:
        raise MobsError(f"{picture.output}: unknown kind of picture: end its name in .png, .pdf or .svg")
    with Outputs([*inputs, picture.config]) as outputs, styled():
        file, buffer = outputs.open(picture.output), io.BytesIO()
        figure = draw()
        if picture.title is not None:
            figure.suptitle(plain(picture.title, 200))
        with warnings.catch_warnings(record=True) as caught:
            figure.savefig(buffer, format=kind, dpi=picture.dpi, metadata=METADATA[kind])
        file.write(buffer.getvalue())
    if caught:  # such as a letter that the font lacks
        log.warning(f"{picture.output}: {caught[0].message}")


@contextlib.contextmanager
def canvas(picture: Picture, inputs: Sequence[str | None]) -> Iterator[Figure]:
    """Give a script an empty figure, and save it once the block succeeds."""
    with styled():
        figure = new_figure(4.8)
        yield figure
    save(lambda: figure, picture, inputs)
