"""The commands that go through all the genes of a study share these options."""

from click import option

from mobs_cli.cli.options.groups import RUNNING, together

positions = together(
    option(
        "--positions",
        metavar="FILE",
        help="Where the genes lie: a GTF, GFF3, BED, or a table with named columns.",
    ),
    title="Genes",
)
genes = together(
    option("--genes", metavar="FILE", help="Only these genes, one ID or name a line."),
    option("--gene", "-g", metavar="ID", multiple=True, help="Only this gene. Repeatable."),
    positions,
    title="Genes",
)
resume = together(
    option(
        "--resume",
        is_flag=True,
        help="Keep finished work in PREFIX.checkpoint, and go on from it if it is there.",
    ),
    title=RUNNING,
)
