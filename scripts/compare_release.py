"""Run a released mobs and this one on the real data, and compare their tables cell by cell.

    python scripts/compare_release.py --released old/bin/mobs --data data/geuvadis [--yeast FOLDER]

Columns that the release lacks are ignored, as new ones go at the end. The release's results are kept in
--work, and are not made again. The exit status is 1 if a column differs that --expect does not name.
"""

import argparse
import gzip
import json
import subprocess
import sys
from pathlib import Path

GENE = "ENSG00000183172.8"
FEW = "--genes few.txt"
CIS = "cis {bed} {vcf} --covariates {pcs}"
RANKED = f"{CIS} --transform rank-normal"
WITH_PCS = "cis {bed} {vcf} --expression-pcs 5"
SCREEN = "screen fit.npz {vcf}"
RUNS = {
    "fit": f"fit-baseline {{bed}} --gene {GENE} --covariates {{pcs}} -o fit.npz",
    "screen": f"{SCREEN} -o screen.tsv",
    "screen_kappa": f"{SCREEN} --kappa 0.97,0.01,0.01,0.01 --max-p-null 0.9 -o screen_kappa.tsv.gz",
    "screen_soft": f"{SCREEN} --soft-calls --region chr22:42000000-43000000 -o screen_soft.tsv",
    "screen_exact": f"{SCREEN} --exact --permutations 2 --region chr22:42000000-43000000 -o screen_exact.tsv",
    "cis": f"{RANKED} --independent --significant -o cis",
    "cis_raw": f"{CIS} {FEW} --write-variants -o cis_raw",
    "cis_soft": f"{RANKED} {FEW} --soft-calls --distance-scale 1300 -o cis_soft",
    "cis_groups": f"{RANKED} {FEW} --groups groups.tsv --independent -o cis_groups",
    "cis_interaction": f"{WITH_PCS} {FEW} --interaction expression_PC1 -o cis_interaction",
    "cis_part1": f"{RANKED} {FEW} --independent --significant --shard 1/2 -o cis_part1",
    "cis_part2": f"{RANKED} {FEW} --independent --significant --shard 2/2 -o cis_part2",
    "cis_merged": "merge cis_part1 cis_part2 -o cis_merged",
    "trans": "trans {bed} {vcf} --covariates {pcs} -o trans",
    "trans_soft": f"trans {{bed}} {{vcf}} {FEW} --soft-calls --tests linear --max-p 1e-4 -o trans_soft",
}
YEAST = (
    "trans {yeast}/expression.tsv.gz {yeast}/genotypes.tsv.gz --positions {yeast}/genes.tsv "
    "--variant-positions {yeast}/markers.tsv --min-distance 100000 -o yeast"
)


def run(mobs: list[str], folder: Path, name: str, command: str, bed: Path, threads: int) -> None:
    """Run one command in `folder`, beside a list of 40 genes and a file that groups them in pairs."""
    folder.mkdir(parents=True, exist_ok=True)
    with gzip.open(bed, "rt") as file:
        genes = [line.split("\t", 4)[3] for line in file][401:441]
    (folder / "few.txt").write_text("".join(f"{gene}\n" for gene in genes))
    (folder / "groups.tsv").write_text("".join(f"{gene}\tg{at // 2}\n" for at, gene in enumerate(genes)))
    words = command.split()
    words += [] if words[0] in ("fit-baseline", "merge") else ["--threads", str(threads)]
    done = subprocess.run([*mobs, *words], cwd=folder, capture_output=True, text=True)
    if done.returncode:
        sys.exit(f"{command}\n{done.stderr}")
    (folder / f"{name}.log").write_text(done.stderr)


def differences(old: Path, new: Path) -> dict[str, int]:
    """Count the cells that differ in each of the old table's columns."""
    (header, *before), (now, *after) = (
        [
            line.split("\t")
            for line in (gzip.open if path.suffix == ".gz" else open)(path, "rt").read().splitlines()
        ]
        for path in (old, new)
    )
    if now[: len(header)] != header:
        return {"header": 1}
    if len(before) != len(after):
        return {"rows": len(after) - len(before)}
    counts = (sum(a[at] != b[at] for a, b in zip(before, after, strict=True)) for at in range(len(header)))
    return {name.lstrip("#"): count for name, count in zip(header, counts, strict=True) if count}


def lost_keys(old: object, new: object, where: str = "") -> list[str]:
    """List the keys of an old summary that the new one lacks. Counts by kind and by draws may come and go."""
    if not isinstance(old, dict) or where.endswith(
        ("kinds.", "after.", "by_draws.", "pairs_by_row.", "shapes.")
    ):
        return []
    new = new if isinstance(new, dict) else {}
    lost = [where + key for key in old if key not in new]
    return lost + [one for key in old.keys() & new for one in lost_keys(old[key], new[key], f"{where}{key}.")]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("runs", nargs="*", help=f"any of {', '.join(RUNS)} and yeast (default: all)")
    parser.add_argument("--released", type=Path, required=True, help="the released mobs program")
    parser.add_argument("--data", type=Path, required=True, help="the GEUVADIS folder")
    parser.add_argument("--yeast", type=Path, help="a folder with expression, genotypes, genes and markers")
    parser.add_argument("--work", type=Path, default=Path("out/compare_release"))
    parser.add_argument("--expect", nargs="*", default=[], help="columns that were corrected on purpose")
    parser.add_argument("--threads", type=int, default=2)
    args = parser.parse_args()
    data, old, new = args.data.resolve(), args.work / "released", args.work / "new"
    files = {
        "bed": data / "genes.50percent.chr22.bed.gz",
        "vcf": data / "genotypes.chr22.vcf.gz",
        "pcs": data / "genes.covariates.pc50.txt.gz",
        "yeast": args.yeast and args.yeast.resolve(),
    }
    failed = False
    for name, command in (RUNS | ({"yeast": YEAST} if args.yeast else {})).items():
        if args.runs and name not in args.runs:
            continue
        rest = (name, command.format(**files), files["bed"], args.threads)
        if not (old / f"{name}.log").exists():
            run([str(args.released.absolute())], old, *rest)
        run([sys.executable, "-m", "mobs_cli"], new, *rest)
        for table in sorted({*old.glob(f"{name}.*tsv"), *old.glob(f"{name}.*tsv.gz")}):
            found = differences(table, new / table.name)
            listed = ", ".join(f"{column} ({count:,})" for column, count in found.items())
            print(f"{table.name}: {f'differs in {listed}' if found else 'the same'}", flush=True)
            failed |= not found.keys() <= set(args.expect)
        for summary in old.glob(f"{name}.*json"):
            if lost := lost_keys(*(json.loads((side / summary.name).read_text()) for side in (old, new))):
                print(f"{summary.name}: lacks {', '.join(lost)}")
                failed = True
    sys.exit(failed)


if __name__ == "__main__":
    main()
