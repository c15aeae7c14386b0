"""CPU seconds of `report --out` and `next` on the example year, from an empty compilation cache.

Run `python -m benchmarks.first_run [OTHER]`. With OTHER, the folder of another copy of the project,
each command runs there too, at the same moment on the same core, and the ratio is given.
"""

import functools
import importlib.resources
import os
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

DATA = importlib.resources.files("swfjax") / "data"
COMMANDS = {"report": ["--out", "board"], "next": ["--seed", "1"]}


def cpu_seconds(project: Path, folder: Path, command: str) -> float:
    inherited = {name: value for name, value in os.environ.items() if not name.startswith("JAX_")}
    environment = inherited | {"PYTHONPATH": str(project), "XDG_CACHE_HOME": str(folder)}
    arguments = [sys.executable, "-c", "from swfjax.cli.main import main; main()", command]
    arguments += [str(DATA / "school_log.csv"), "--k", "6", "--roster", "roster.csv"]
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    child = subprocess.Popen(arguments + COMMANDS[command], cwd=folder, env=environment, **quiet)
    _, status, usage = os.wait4(child.pid, 0)
    if status:
        raise RuntimeError(f"swfjax {command} failed in {project}")
    return usage.ru_utime + usage.ru_stime


def three_runs(project: Path, command: str) -> list[float]:
    """The first run, the same again, and then with one more name on the roster."""
    with tempfile.TemporaryDirectory() as name:
        folder, roster = Path(name), (DATA / "school_roster.csv").read_text("utf8")
        seconds = []
        for newcomer in ("", "", "Newcomer" + ",yes" * roster.splitlines()[0].count(",")):
            (folder / "roster.csv").write_text(roster + newcomer, "utf8")
            seconds.append(cpu_seconds(project, folder, command))
        return seconds


def main(other: str = "") -> None:
    print("| Command | First run | Again | With one more name |\n|---|---|---|---|")
    projects = [Path(__file__).parents[1], *([Path(other).resolve()] if other else [])]
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    for command in COMMANDS:
        with ThreadPoolExecutor() as pool:
            ours, *theirs = pool.map(functools.partial(three_runs, command=command), projects)
        cells = [f"{seconds:.1f}" for seconds in ours]
        if other:
            pairs = zip(ours, *theirs, strict=True)
            cells = [f"{new:.1f} / {old:.1f} = {new / old:.2f}" for new, old in pairs]
        print(f"| `{command}` | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
