import pytest

from swfjax.tables.report import evidence


@pytest.fixture(autouse=True)
def short_history(monkeypatch):
    """Most of a report's time goes to its history, which few tests are about."""
    monkeypatch.setattr(evidence, "MOST_LOOKS", 10)
