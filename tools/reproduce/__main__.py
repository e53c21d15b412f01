"""Prints each paper's figures beside ours, and draws its key plot. Run: python -m tools.reproduce [PAPER ...]"""

import argparse
import importlib
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

PAPERS = ("lopetegi", "zhou", "varia", "rahman", "perez")
ROOT = Path(__file__).resolve().parents[2]
PLOTS, PAGE = ROOT / "build" / "reproduce", ROOT / "docs" / "methods" / "reproductions.md"


def reproduce(paper: str) -> str:
    result = importlib.import_module(f"tools.reproduce.{paper}").reproduce()
    PLOTS.mkdir(parents=True, exist_ok=True)
    result.plot.savefig(PLOTS / f"{paper}.png")
    return result.markdown()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("papers", nargs="*", metavar="PAPER", help=f"any of {', '.join(PAPERS)} (default: all)")
    parser.add_argument("--docs", action="store_true", help="also replace the tables in docs/methods/reproductions.md")
    args = parser.parse_args()
    if unknown := set(args.papers) - set(PAPERS):
        parser.error(f"no such paper: {', '.join(sorted(unknown))}")
    if args.docs and args.papers:
        parser.error("--docs writes the whole page; name no paper")
    start_s, sections = time.monotonic(), []
    with ProcessPoolExecutor(2) as pool:
        for section in pool.map(reproduce, args.papers or PAPERS):
            print(section, flush=True)
            sections.append(section)
    if args.docs:
        PAGE.write_text("\n".join([PAGE.read_text().partition("\n## ")[0], *sections]))
    print(f"The plots are in {PLOTS.relative_to(ROOT)}. This took {(time.monotonic() - start_s) / 60:.1f} minutes.")


if __name__ == "__main__":
    main()
