import os
import subprocess
import sys
import zlib

import pytest

from swfjax.cli import compile_cache

# A command that compiles one small program, in place of a sweep.
COMMAND = """
from swfjax.cli import main

@main.app.command()
def double():
    import jax, numpy
    print(jax.jit(lambda x: 2 * x)(numpy.float32(21)))

main.main()
"""


@pytest.mark.slow
def test_a_truncated_entry_is_replaced_without_a_warning(tmp_path):
    inherited = {name: value for name, value in os.environ.items() if not name.startswith("JAX_")}
    environment = inherited | {"XDG_CACHE_HOME": str(tmp_path), "JAX_PLATFORMS": "cpu"}

    def run():
        arguments = [sys.executable, "-c", COMMAND, "double"]
        done = subprocess.run(arguments, env=environment, capture_output=True, text=True)
        assert (done.stdout, done.returncode) == ("42.0\n", 0), done.stderr
        assert "cache" not in done.stderr

    run()
    (entry,) = tmp_path.glob("swfjax/*lambda*-cache")
    whole = entry.read_bytes()
    entry.write_bytes(whole[: len(whole) // 2])
    run()
    assert entry.stat().st_size > 0.9 * len(whole)


def test_only_the_damaged_entries_of_that_program_go(tmp_path, monkeypatch):
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", str(tmp_path))
    whole = zlib.compress(b"a program")
    entries = {"jit_f-1-cache": whole, "jit_f-2-cache": whole[:-1], "jit_f-3-cache": b""}
    for name, content in (entries | {"jit_g-1-cache": b"", "jit_f-notes": b""}).items():
        (tmp_path / name).write_bytes(content)
    warning = "Error reading persistent compilation cache entry for 'jit_f': error: truncated"
    assert not compile_cache.heal("another warning")
    assert compile_cache.heal(warning)
    assert {path.name for path in tmp_path.iterdir()} == {
        "jit_f-1-cache",
        "jit_g-1-cache",
        "jit_f-notes",
    }
    assert not compile_cache.heal(warning)
