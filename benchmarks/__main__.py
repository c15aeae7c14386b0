"""Run benchmarks, each in a process of its own, and print their tables as Markdown."""

import argparse
import os
import subprocess
import sys
from pathlib import Path

SPEED = ("yardstick", "scaling", "sweeps")
# A benchmark is any other module here that can be run.
OTHERS = tuple(
    path.stem
    for path in sorted(Path(__file__).parent.glob("[a-z]*.py"))
    if path.stem not in SPEED and '__name__ == "__main__"' in path.read_text("utf8")
)
ON_EVERY_CORE = ("sweeps",)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", help=f"from {SPEED + OTHERS}; by default {SPEED}")
    names = parser.parse_args().names or SPEED
    if unknown := set(names) - {*SPEED, *OTHERS}:
        parser.error(f"no such benchmark: {', '.join(sorted(unknown))}")
    for name in names:
        pin = name not in ON_EVERY_CORE and hasattr(os, "sched_setaffinity")
        subprocess.run(
            [sys.executable, "-m", f"benchmarks.{name}"],
            preexec_fn=_keep_to_one_core if pin else None,
            check=True,
        )


def _keep_to_one_core() -> None:
    os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})


if __name__ == "__main__":
    main()
