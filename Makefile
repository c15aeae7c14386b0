PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PYTEST := -m pytest -q --numprocesses auto --maxprocesses 4 --dist loadfile
# The slow tests that a new JAX is most likely to break.
CLOSE_TO_JAX := tests/_cpu tests/test_jax_habits.py tests/test_meshes.py
# The quick tests, and the slow ones, that mean most with the optimiser that users have.
SUMS_AND_TRICKS := tests/_cpu tests/_numerics tests/confidence tests/test_rounding.py \
	tests/oracles/test_exact.py tests/oracles/test_exact_within_limits.py \
	tests/simulation/test_regret.py tests/simulation/test_simulate.py
LONG_SUMS := tests/confidence/test_long_runs.py

# Packages are installed without bytecode. Unless it is then kept, each process compiles JAX anew.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-slow test-optimised test-plain test-oldest test-newest test-devices \
	test-tpu notebooks reference site package benchmarks

demo: $(VENV)/.installed
	$(BIN)/swfjax sweep --learner ucb,guarded --weights geometric --q=-2,0.5,1 --k 5 \
		--horizon 5000 --out results/demo-learners

test: $(VENV)/.installed-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/python $(PYTEST) -m "not slow"

# Three processes: each compiled program takes memory maps, and a Linux process may hold 65,530.
test-slow: $(VENV)/.installed-test $(VENV)/.installed-dask
	$(BIN)/python $(PYTEST) -m slow --numprocesses 3 --ignore $(LONG_SUMS)

# The other targets ask XLA to compile quickly. Compensated sums and CPU tricks depend on its optimiser.
test-optimised: $(VENV)/.installed-test
	$(BIN)/python $(PYTEST) --as-users-compile -m "not slow" $(SUMS_AND_TRICKS)
	$(BIN)/python -m pytest -q --as-users-compile $(LONG_SUMS)

# The core's quick tests, with every CPU trick off.
test-plain: $(VENV)/.installed-test
	SWFJAX_CPU_TRICKS=off $(BIN)/python $(PYTEST) -m "core and not slow"

# The quick tests, with every dependency at its lower bound.
test-oldest:
	bash .ci/install $(PYTHON) $(VENV)-oldest --editable ".[test]" $$($(PYTHON) .ci/lower_bounds.py)
	$(VENV)-oldest/bin/python $(PYTEST) -m "not slow"

# The quick tests and some slow ones, with the newest of everything. That JAX needs Python 3.12.
test-newest:
	python=$$(bash .ci/find-python 3.12) && bash .ci/install "$$python" $(VENV)-newest \
		--upgrade --editable ".[test,dask]"
	JAX_PLATFORMS=cpu $(VENV)-newest/bin/python $(PYTEST) -m "not slow"
	JAX_PLATFORMS=cpu $(VENV)-newest/bin/python $(PYTEST) -m slow $(CLOSE_TO_JAX)

# What the compiler for an A100 makes of a run.
test-devices:
	python=$$(bash .ci/find-python 3.12) && bash .ci/install "$$python" $(VENV)-devices \
		--upgrade --editable ".[test,cuda-compiler]"
	JAX_PLATFORMS=cpu $(VENV)-devices/bin/python -c "import jax_cuda12_plugin"
	JAX_PLATFORMS=cpu $(VENV)-devices/bin/python -m pytest -q --as-users-compile \
		tests/test_gpu_kernels.py -k "not tpu"

# The same for a TPU. It is not part of .ci/run. JAX tries libtpu wherever it is installed, so it has
# a venv to itself. Without TPU_SKIP_MDS_QUERY it would ask a cloud's metadata server.
test-tpu:
	python=$$(bash .ci/find-python 3.12) && bash .ci/install "$$python" $(VENV)-tpu \
		--upgrade --editable ".[test]" libtpu
	TPU_SKIP_MDS_QUERY=1 JAX_PLATFORMS=cpu $(VENV)-tpu/bin/python -m pytest -q --as-users-compile \
		tests/test_gpu_kernels.py -k tpu

# Runs each notebook without saving it. Add SAVE=--inplace to store fresh outputs.
notebooks: $(VENV)/.installed-notebooks
	PATH="$(abspath $(BIN)):$$PATH" jupyter-execute $(SAVE) notebooks/*.ipynb

# Writes api.md and commands.md in docs/reference, from the docstrings and the commands' help.
reference: $(VENV)/.installed
	$(BIN)/python docs/site/reference.py

# Builds the manual into site/. A stale reference, broken link or bad formula is an error.
site: $(VENV)/.installed-site
	$(BIN)/python docs/site/reference.py --check
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env --conf-dir docs/site . site

package:
	bash .ci/package $(PYTHON)

benchmarks: $(VENV)/.installed-benchmarks $(VENV)/.installed-dask
	$(BIN)/python -m benchmarks

$(VENV)/.installed: pyproject.toml
	bash .ci/install $(PYTHON) $(VENV) --editable .
	touch $@

$(VENV)/.installed-%: pyproject.toml
	bash .ci/install $(PYTHON) $(VENV) --editable ".[$*]"
	touch $@ $(VENV)/.installed
