"""Padding a roster changes no answer, and spares a new name the compiling."""

import logging

import jax
import numpy as np
import pandas as pd
import pytest

from swfjax.tables import programme, report

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::swfjax.tables.DataWarning")]


def log_of(n):
    rng, rows = np.random.default_rng(0), np.arange(120 * n)
    served, means = rng.random(len(rows)) < 0.5, np.linspace(0.3, 0.8, n)[rows % n]
    utilities = rng.beta(8 * means, 8 - 8 * means) * np.where(served, 1, 0.6)
    columns = {"individual": rows % n, "utility": utilities, "served": served, "round": rows // n}
    return pd.DataFrame(columns)


def numbers(found):
    answers = found.answers
    parts = [found.tradeoff.drop(columns="q"), found.allocations, found.history[["lower", "upper"]]]
    parts += [found.individuals.drop(columns="individual"), answers.rota[:4], answers.ceiling]
    return np.concatenate([np.ravel(np.asarray(part, float)) for part in parts])


@pytest.mark.parametrize(
    "options",
    [
        {"weights": [0, 0, 0, 1, 2], "baseline": False},
        {"welfare": "kolm", "baseline": True, "confidence": "box"},
    ],
    ids=["ties for spare places", "baseline"],
)
def test_padding_changes_no_number(options, monkeypatch):
    padded = report(log_of(5), 2, **options)
    np.testing.assert_allclose(
        report(log_of(5), 4, weights=[0, 0, 0, 1, 2], baseline=False).allocations.sum(), 4
    )
    monkeypatch.setattr(programme, "padded_width", lambda n: n)
    np.testing.assert_allclose(
        numbers(padded), numbers(report(log_of(5), 2, **options)), 1e-5, 1e-9
    )


def test_one_more_name_compiles_nothing(caplog):
    report(log_of(13), 2, target=0.06, baseline=False)
    with jax.log_compiles(), caplog.at_level(logging.WARNING):
        report(log_of(14), 2, target=0.06, baseline=False)
    assert not [message for message in caplog.messages if "Compiling" in message]
