"""CPU seconds of `report --out` and `next` on the example year, from an empty compilation cache.

Run `python -m benchmarks.first_run [OTHER]`. With OTHER, the folder of another copy of the project,
each command runs there too, and the ratio is given.
"""

import importlib.resources
import os
import resource
import subprocess
import sys
import tempfile
from pathlib import Path

DATA = importlib.resources.files("swfjax") / "data"
COMMANDS = {"report": ["--out", "board"], "next": ["--seed", "1"]}


def cpu_seconds(project: Path, folder: Path, command: str) -> float:
    inherited = {name: value for name, value in os.environ.items() if not name.startswith("JAX_")}
    environment = inherited | {"PYTHONPATH": str(project), "XDG_CACHE_HOME": str(folder)}
    arguments = [sys.executable, "-c", "from swfjax.cli.main import main; main()", command]
    arguments += [str(DATA / "school_log.csv"), "--k", "6", "--roster", "roster.csv"]
    before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    subprocess.run(
        arguments + COMMANDS[command], cwd=folder, env=environment, capture_output=True, check=True
    )
    return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before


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
    for command in COMMANDS:
        ours = three_runs(Path(__file__).parents[1], command)
        cells = [f"{seconds:.1f}" for seconds in ours]
        if other:
            pairs = zip(ours, three_runs(Path(other).resolve(), command), strict=True)
            cells = [f"{new:.1f} / {old:.1f} = {new / old:.2f}" for new, old in pairs]
        print(f"| `{command}` | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
