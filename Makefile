PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test test-quick test-full-size test-long test-floors test-newest lint docs notebooks bench bench-gpu check-gpu

demo: $(VENV)/.installed-base
	$(BIN)/jaxqtt demo --nrg

# Two workers with a BLAS thread pool each would spin on each other's cores.
PYTEST := OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -n 2 --dist loadfile --no-loadscope-reorder

test test-quick: $(VENV)/.installed-dev
	$(PYTEST) -m "not slow"

# The quick tests check the annotations; at full size that would only take time.
test-full-size: $(VENV)/.installed-dev
	JAXTYPING_DISABLE=1 $(PYTEST) -m "slow and not long"

test-long: $(VENV)/.installed-dev
	JAXTYPING_DISABLE=1 $(PYTEST) -m long

test-floors:
	$(PYTHON) -m venv --clear .venv-floors
	$(PYTHON) .ci/floors.py > .venv-floors/floors.txt
	$(MAKE) test VENV=.venv-floors PIP_OPTIONS="--constraint .venv-floors/floors.txt"

test-newest:
	python3.13 -m venv --clear .venv-newest
	$(MAKE) test VENV=.venv-newest

bench: $(VENV)/.installed-bench
	$(BIN)/python -m benchmarks $(ARGS)

bench-gpu:
	$(MAKE) .venv-gpu/.installed-cuda VENV=.venv-gpu
	.venv-gpu/bin/python -m benchmarks.gpu $(ARGS)

# Needs no GPU, but 6 GB of CUDA libraries, which get an environment of their own.
check-gpu:
	$(MAKE) .venv-gpu/.installed-cuda VENV=.venv-gpu
	.venv-gpu/bin/python -m benchmarks.gpu_compiler $(ARGS)

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(VENV)/.installed-docs
	$(BIN)/mkdocs build

notebooks: $(VENV)/.installed-dev
	$(BIN)/python notebooks/refresh.py $(ARGS)

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet $(PIP_OPTIONS) --editable ".$(if $(filter base,$*),,[$*])"
	touch $@
