"""Check `mobs cis --independent` and `--interaction` on real genotypes. A missed bound is an error."""

from pathlib import Path

from common import script_parser
from locus_validation.effects import designs, imputed, phantoms, sets
from locus_validation.interactions import interaction
from locus_validation.planting import run_parts
from locus_validation.real import real_genes


def main() -> None:
    parser = script_parser(__doc__, "out/locus")
    parser.add_argument("--mice", type=Path, default="/usr/share/doc/gemma/example", help="GEMMA's examples")
    parser.add_argument(
        "--tensorqtl",
        type=Path,
        metavar="PYTHON",
        help="a Python that has tensorQTL, to run it. Without this, any results of it in --out are used",
    )
    run_parts(parser, (sets, phantoms, designs, imputed, interaction, real_genes))


if __name__ == "__main__":
    main()
