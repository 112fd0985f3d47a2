"""Draw the pictures of docs/report.md and families.md, by running those pages' own commands."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

from common import script_parser

DOCS = Path(__file__).parents[1] / "docs"
PAGES = ("report", "families", "cross")
# The pages' `mobs` is this checkout's, and its pictures are of a size for the screen.
PREAMBLE = 'mobs() { [[ $1 == plot ]] && set -- "$@" --dpi 150; "$PYTHON" -m mobs_cli "$@"; }\n'


def draw(page: str, data: Path, out: Path, images: Path) -> None:
    text = (DOCS / f"{page}.md").read_text()
    language = "bash" if page == "families" else "sh"  # `sh` blocks need more than simulated data
    commands = "".join(re.findall(rf"^```{language}\n(.*?)^```", text, re.MULTILINE | re.DOTALL))
    commands = PREAMBLE + re.sub("data/(geuvadis|cross)", '"$DATA"', commands)
    environment = os.environ | {"PYTHON": sys.executable, "DATA": str(data.resolve())}
    subprocess.run(["bash", "-ec", commands], cwd=out, env=environment, check=True)
    for name in re.findall(r"\]\(images/(.*?)\)", text):
        if f"-o {name}" in commands:
            shutil.copyfile(out / name, images / name)


def main() -> None:
    parser = script_parser(__doc__, "out/figures", tiny=False)
    parser.add_argument("--images", type=Path, default=DOCS / "images", help="where the pictures go")
    parser.add_argument("--pages", nargs="+", choices=PAGES, default=PAGES, help="whose pictures to draw")
    parser.add_argument("--cross", type=Path, metavar="FOLDER", help="the data that docs/cross.md describes")
    arguments = parser.parse_args()
    arguments.out.mkdir(parents=True, exist_ok=True)
    for page in arguments.pages:
        if data := arguments.cross if page == "cross" else arguments.data:
            draw(page, data, arguments.out, arguments.images)
        else:
            print(f"{page}: not drawn, as --cross names no folder")


if __name__ == "__main__":
    main()
