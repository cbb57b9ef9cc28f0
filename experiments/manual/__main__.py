"""`make docs`: write the figures of experiments/results/ into the README and the manual."""

import argparse
import sys
from pathlib import Path

from bgforecast.files import write_atomically
from experiments.manual.pages import PAGES, render_file
from experiments.manual.summaries import older_than_the_package


def main() -> None:
    parser = argparse.ArgumentParser(prog="make docs", description=__doc__)
    parser.add_argument("pages", nargs="*", type=Path, help="left out: all of them")
    problems = []
    for page in parser.parse_args().pages or PAGES:
        if not page.is_file():
            parser.error(f"there is no page {page}")
        text, own_problems = render_file(page)
        problems += own_problems
        if text != page.read_text(encoding="utf-8"):
            write_atomically(page, text)
            print(f"Rewrote {page.name}")
    if older := older_than_the_package():
        print(f"The package has changed since these were measured: {', '.join(older)}.")
    if problems:
        sys.exit("\n".join(problems))


if __name__ == "__main__":
    main()
