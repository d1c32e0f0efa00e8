PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test test-quick test-floors test-newest lint bench

demo: $(VENV)/.installed-base
	$(BIN)/jaxqtt demo --nrg

# Two workers with a BLAS thread pool each would spin on each other's cores.
PYTEST := OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -n 2 --dist loadfile

test: $(VENV)/.installed-dev
	$(PYTEST)

test-quick: $(VENV)/.installed-dev
	$(PYTEST) -m "not slow"

test-floors:
	$(PYTHON) -m venv --clear .venv-floors
	$(PYTHON) .ci/floors.py > .venv-floors/floors.txt
	$(MAKE) test-quick VENV=.venv-floors PIP_OPTIONS="--constraint .venv-floors/floors.txt"

test-newest:
	python3.13 -m venv --clear .venv-newest
	$(MAKE) test-quick VENV=.venv-newest

bench: $(VENV)/.installed-bench
	$(BIN)/python -m benchmarks $(ARGS)

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet $(PIP_OPTIONS) --editable ".$(if $(filter base,$*),,[$*])"
	touch $@
