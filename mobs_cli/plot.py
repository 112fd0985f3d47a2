"""Draw each picture of `mobs plot` as a matplotlib Figure, from objects or from paths.

figure = mobs_cli.plot.genes("study")
figure.savefig("genes.pdf")
"""

from mobs_cli.plots.baseline import draw_baseline as baseline
from mobs_cli.plots.genes import draw_genes as genes
from mobs_cli.plots.genome import draw_genome as genome
from mobs_cli.plots.genome import draw_signal as signal
from mobs_cli.plots.hotspots import draw_hotspots as hotspots
from mobs_cli.plots.locus import draw_locus as locus
from mobs_cli.plots.scan import draw_scan as scan
from mobs_cli.plots.variant import draw_variant as variant

__all__ = ["baseline", "genes", "genome", "hotspots", "locus", "scan", "signal", "variant"]
