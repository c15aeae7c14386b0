import subprocess
import sys

import pytest

from swfjax import catalogue
from swfjax.cli.main import run


@pytest.mark.parametrize(
    ("command", "table"),
    [("sweep", catalogue.LEARNERS), ("sweep", catalogue.SEQUENCES), ("next", catalogue.LEARNERS)],
)
def test_the_help_lists_every_entry(command, table, capsys):
    assert run([command, "--help"]) == 0
    printed = "".join(capsys.readouterr().out.split())
    assert "".join(catalogue.described(table).split()) in printed


def test_an_unknown_name_builds_nothing():
    with pytest.raises(ValueError, match="welfare must be one of wpm, kolm, gini, not 'nash'"):
        catalogue.welfare("nash", [1, 1])
    with pytest.raises(ValueError, match="confidence must be one of"):
        catalogue.confidence("box", 0.1, (0, 1))
    with pytest.raises(ValueError, match="learner must be one of"):
        catalogue.learner("ucb-joint", n=2, k=1, delta=0.1, support=(0, 1))


def test_the_commands_read_the_tables_without_jax():
    script = "import sys, swfjax.cli.main; sys.exit('jax' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0


@pytest.mark.parametrize(
    ("support", "noise", "scale"), [((0, 2), None, None), ((0, 100), None, 50), (None, 3.0, 3)]
)
def test_the_papers_sequence_scales_itself(support, noise, scale):
    learner = catalogue.learner("ucb", n=2, k=1, delta=0.1, support=support, scale=noise)
    assert learner.cs.scale == catalogue.confidence("stitched", 0.1, support, noise).scale == scale
