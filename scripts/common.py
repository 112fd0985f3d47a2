"""What the scripts share: the names of the real data's files, and their first options."""

import argparse
from pathlib import Path

EXPRESSION = "genes.50percent.chr22.bed.gz"
GENOTYPES = "genotypes.chr22.vcf.gz"
COVARIATES = "genes.covariates.pc50.txt.gz"
KNOWN_EGENE = "ENSG00000183172.8"


def script_parser(description: str | None, out: str, tiny: bool = True) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.ArgumentDefaultsHelpFormatter
    )
    parser.add_argument("--data", type=Path, default="data/geuvadis", help="made by `make geuvadis`")
    parser.add_argument("--out", type=Path, default=out, help="where the results go")
    if tiny:
        parser.add_argument("--tiny", action="store_true", help="a short run on simulated data")
    return parser
