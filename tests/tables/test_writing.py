import os

import pandas as pd
import pytest

from swfjax.tables.writing import atomically, save_csv, write_atomically


def test_an_interrupted_write_leaves_the_old_file_and_nothing_else(tmp_path):
    path = tmp_path / "out.csv"
    path.write_bytes(b"old")
    with pytest.raises(KeyboardInterrupt), atomically(path) as file:
        file.write(b"new")
        raise KeyboardInterrupt
    assert [file.read_bytes() for file in tmp_path.iterdir()] == [b"old"]


def test_a_table_is_written_through_a_link_and_stays_private(tmp_path):
    path, link = tmp_path / "out.csv", tmp_path / "link.csv"
    path.touch(mode=0o600)
    link.symlink_to(path)
    save_csv(pd.DataFrame({"individual": ["=é"]}), link, encoding="utf-8-sig")
    assert path.read_bytes() == b"\xef\xbb\xbfindividual\n'=\xc3\xa9\n"
    assert link.is_symlink() and path.stat().st_mode & 0o777 == 0o600


def test_a_pipe_is_written_to_and_not_replaced(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    with open(os.open(pipe, os.O_RDONLY | os.O_NONBLOCK), "rb") as reader:
        write_atomically(pipe, b"rows")
        assert reader.read() == b"rows"


def test_an_error_names_the_file_that_was_asked_for(tmp_path):
    with pytest.raises(FileNotFoundError, match=r"missing/out\.csv"):
        write_atomically(tmp_path / "missing" / "out.csv", b"")
