import io

import pandas as pd
import pytest
from table_files import saved, workbook

from swfjax.tables import Layout, read_outcomes
from swfjax.tables.reading.logs import read_log


@pytest.fixture
def read(tmp_path):
    def read(content, support=None, **layout):
        path = tmp_path / "log.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_outcomes(path, support=support, layout=Layout(**layout))

    return read


@pytest.fixture(params=["csv", "xlsx", "frame"])
def log_from(request, tmp_path):
    """Reads CSV text as it is, as a workbook, or as the DataFrame that pandas makes of it."""

    def typed(cell):
        try:
            return float(cell)
        except ValueError:
            return cell or None

    def read(text, support=None, **layout):
        source = tmp_path / f"log.{request.param}"
        if request.param == "csv":
            source.write_text(text, encoding="utf-8")
        elif request.param == "xlsx":
            rows = [[*map(typed, line.split(","))] for line in text.splitlines()]
            source.write_bytes(saved(workbook(Log=rows)))
        else:
            source = pd.read_csv(io.StringIO(text))
        return read_log(source, support=support, layout=Layout(**layout))

    return read
