PYTHON ?= python3
# PETSc's wheel needs Python 3.12 or later. The first that runs, on the path or under pyenv, is taken.
NEWER_PYTHON ?= $(shell for p in python3.12 python3.13 $(PYTHON) $$HOME/.pyenv/versions/3.1[2-9]*/bin/python; do \
	$$p -c 'import sys; sys.exit(sys.version_info < (3, 12))' 2>/dev/null && echo $$p && break; done)
# The ends of the supported range. Each is looked for on the path and under pyenv.
find_python = $(shell for p in python$(1) $(PYTHON) $${PYENV_ROOT:-$$HOME/.pyenv}/versions/$(1).*/bin/python; do \
	$$p -V 2>/dev/null | grep -qF 'Python $(1).' && echo $$p && break; done)
OLDEST_PYTHON ?= $(call find_python,3.11)
NEWEST_PYTHON ?= $(call find_python,3.13)
VERSION_TESTS ?= tests/api tests/linalg/test_callers_matrices.py tests/linalg/test_kernel_cache.py \
	tests/preconditioners tests/problems/commands/test_command.py tests/problems/readers/test_readers.py \
	tests/project tests/run/test_checkpoint.py
MPI_TESTS := tests/linalg/test_mpi.py
BIN := .venv/bin
TESTED := ".[plot,mpi,cutest]" hypothesis mpich pytest
PEERS := .venv-peers/bin
ASV := PATH="$(CURDIR)/$(BIN):$$PATH" asv
COMMITS ?= HEAD^!
BASE ?= HEAD~1

.PHONY: demo docs docs-pictures test test-mpi test-versions lint peers test-integration bench bench-compare bench-publish bench-quick

.venv/.installed: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --editable ".[dev,docs]"
	touch $@

.venv-demo/.installed: pyproject.toml
	$(PYTHON) -m venv .venv-demo
	.venv-demo/bin/python -m pip install --quiet --editable ".[plot]"
	touch $@

.venv-peers/.installed: pyproject.toml
	@test -n "$(NEWER_PYTHON)" || { echo "Set NEWER_PYTHON to a Python 3.12 or later."; exit 1; }
	$(NEWER_PYTHON) -m venv .venv-peers
	$(PEERS)/python -m pip install --quiet --editable ".[direct,plot,mpi]" cvxopt \
		build hypothesis pytest mpich scikit-fem jax pylops pyadjoint-ad dolfinx-solver-real rol-python gtsam
	touch $@

.venv-oldest/.installed: pyproject.toml .ci/oldest.txt
	@test -n "$(OLDEST_PYTHON)" || { echo "Set OLDEST_PYTHON to a Python 3.11."; exit 1; }
	$(OLDEST_PYTHON) -m venv .venv-oldest
	.venv-oldest/bin/python -m pip install --quiet --constraint .ci/oldest.txt --editable $(TESTED)
	touch $@

.venv-newest/.installed: pyproject.toml
	@test -n "$(NEWEST_PYTHON)" || { echo "Set NEWEST_PYTHON to a Python 3.13."; exit 1; }
	$(NEWEST_PYTHON) -m venv .venv-newest
	.venv-newest/bin/python -m pip install --quiet --upgrade --upgrade-strategy eager --editable $(TESTED)
	touch $@

demo: .venv-demo/.installed
	.venv-demo/bin/itrace-sparse solve combustion --grid 1000 --rtol 1e-6 --plot demo.png

# Every warning is an error, and so is every link or anchor that leads nowhere.
docs: .venv/.installed
	rm -rf build/manual build/doctrees
	$(BIN)/sphinx-build --quiet --fail-on-warning --conf-dir docs --doctree-dir build/doctrees . build/manual
	@echo "The manual is in build/manual/index.html"

docs-pictures: .venv/.installed
	$(BIN)/python tests/support/snippets.py

# The workers fill the cores, so BLAS's threads would only spin.
test: .venv/.installed
	OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest --numprocesses auto --maxprocesses 4 --dist worksteal \
		--ignore $(MPI_TESTS)

# MPI ranks spin while they wait, and crawl if other tests take their cores.
test-mpi: .venv/.installed
	$(BIN)/python -m pytest $(MPI_TESTS)

# Each numba release would overwrite the cache that another keeps beside the source.
test-versions: .venv-oldest/.installed .venv-newest/.installed
	NUMBA_CACHE_DIR="$(CURDIR)/.venv-oldest/numba" .venv-oldest/bin/python -m pytest $(VERSION_TESTS)
	NUMBA_CACHE_DIR="$(CURDIR)/.venv-newest/numba" .venv-newest/bin/python -m pytest $(VERSION_TESTS)

lint: .venv/.installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

peers: .venv-peers/.installed

test-integration: .venv/.installed peers
	$(PEERS)/python -m pytest -m integration tests/project

.asv/.machine: .venv/.installed
	$(ASV) machine --yes >/dev/null
	mkdir -p .asv && touch $@

bench: .asv/.machine
	$(ASV) run --show-stderr $(ASV_FLAGS) '$(COMMITS)'

bench-compare: .asv/.machine
	$(ASV) continuous --show-stderr $(ASV_FLAGS) $(BASE) HEAD

bench-publish: .asv/.machine
	$(ASV) publish

bench-quick: .asv/.machine
	ITRACE_BENCH_QUICK=1 $(ASV) run --python=same --quick --dry-run --show-stderr
