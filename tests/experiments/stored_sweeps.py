"""The sweeps that swfjax 0.1.0 left in `from_0.1.0/`. Run under that version, this makes them."""

import contextlib
import errno
import io
import itertools
import json
import os
import shutil
import tempfile
from pathlib import Path
from unittest import mock

import numpy as np

import swfjax as sj
from swfjax.cli.main import run

STORED = Path(__file__).with_name("from_0.1.0")
COMMAND = "sweep log.csv --q=-inf,-2 --k 1,2 --horizon 50 --seeds 6"


def study():
    """Twelve runs of each of two learners, on a population that holds a table."""
    betting = sj.learners.UCB(sj.confidence.Betting(0.1, (0.1, 1), grid=16))
    return {
        "population": sj.populations.standard(6),
        "learner": {"mine": betting, "paper": "ucb"},
        "q": [-2, 0.5],
        "k": [1, 3],
        "seeds": 3,
        "horizon": 60,
        "rounds": [10, 30],
    }


def every_part():
    """Sweeps that between them record every built-in part, and each kind of argument."""
    populations, cs, learners = sj.populations, sj.confidence, sj.learners
    sequences = [cs.Stitched(), cs.Stitched(0.2, (0, 1)), cs.EmpiricalBernstein(), cs.Betting()]
    parts = [learners.Thompson(), learners.Greedy(), learners.Fixed([0.5, 0.25, 0.25])]
    parts += [learners.UCB(each) for each in sequences[:3]]
    empirical = populations.Empirical([[0.1, 0.7], [0.3], np.linspace(0, 1, 1200)])
    gaussian, bernoulli = populations.Gaussian([1, 2, 3], 0.5), populations.Bernoulli([0.2] * 3)
    return {
        "learners": {"population": empirical, "k": 1, "learner": dict(enumerate(parts))},
        "monitor": {"population": bernoulli, "k": 1, "monitor": sequences[3], "threshold": 0.1},
        "short table": {"population": populations.Beta([2], [3]), "k": 1, "oracle": "exact"},
        "exact beta": {"population": populations.Beta([1, 2], 3, exact=True), "k": 1},
        "baseline": {"population": gaussian, "baseline": populations.standard(3), "k": 1},
        "family": {"population": gaussian, "k": 2, "welfare": sj.Kolm, "oracle": "gradient"},
        "schedule": {
            "population": bernoulli,
            "welfare": "gini",
            "weights": ["geometric", "linear", "classical"],
            "k": {"rising": [1, 2, 3]},
            "horizon": 3,
        },
    }


@contextlib.contextmanager
def interrupted(blocks):
    """Press Ctrl-C once a sweep has written its description and so many blocks."""
    writes = itertools.chain([None] * (1 + blocks), itertools.repeat(KeyboardInterrupt))
    with mock.patch.object(os, "fsync", side_effect=writes), contextlib.suppress(KeyboardInterrupt):
        yield


@contextlib.contextmanager
def read_only(folder):
    """Refuse each change within a folder. File modes would not, where the tests run as root."""

    def refusing(module, name, changes=lambda *_, **__: True):
        allowed = getattr(module, name)

        def call(path, *args, **kwargs):
            inside = not isinstance(path, int) and Path(path).absolute().is_relative_to(folder)
            if inside and changes(*args, **kwargs):
                raise OSError(errno.EROFS, os.strerror(errno.EROFS), str(path))
            return allowed(path, *args, **kwargs)

        return mock.patch.object(module, name, call)

    with (
        refusing(io, "open", lambda mode="r", *_, **__: set(mode) & set("wax+")),
        refusing(os, "open", lambda flags, *_, **__: flags & (os.O_WRONLY | os.O_RDWR)),
        refusing(os, "mkdir"),
        refusing(os, "rmdir"),
        refusing(os, "unlink"),
    ):
        yield


def main():
    assert sj.__version__ == "0.1.0"
    shutil.rmtree(STORED, ignore_errors=True)
    sj.sweep(**study(), block_size=5, out=STORED / "finished")
    with interrupted(blocks=5):
        sj.sweep(**study(), block_size=5, workers=1, out=STORED / "unfinished")

    (STORED / "command").mkdir()
    with contextlib.chdir(STORED / "command"):
        rows = "".join(f"{name},0.{i}\n" for i, name in enumerate("aabbccdd", 1))
        Path("log.csv").write_text(f"individual,utility\n{rows}")
        with interrupted(blocks=2):
            run([*COMMAND.split(), "--block-size", "8", "--workers", "1"])

    configurations = {}
    for name, arguments in every_part().items():
        stop = mock.patch("swfjax.experiments.sweeps._gather", side_effect=KeyboardInterrupt)
        with tempfile.TemporaryDirectory() as out, stop:
            with contextlib.suppress(KeyboardInterrupt):
                sj.sweep(**arguments, out=out)
            configurations[name] = json.loads(
                Path(out, "results.blocks/experiment.json").read_text()
            )
    (STORED / "begun.json").write_text(json.dumps(configurations))


if __name__ == "__main__":
    main()
