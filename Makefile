# Each target makes the environment in .venv first, if it is missing or out of date.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
INSTALL := $(BIN)/python -m pip install --quiet --constraint constraints.txt

.PHONY: demo test lint sparse benchmark

demo: $(VENV)/.demo
	$(BIN)/heta train demo --ranks 2 --out runs/demo --overwrite

# Two tests at a time, whose threads must then not spin while they wait.
test: $(VENV)/.dev
	OMP_WAIT_POLICY=passive $(BIN)/python -m pytest --numprocesses 2 --dist worksteal

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# Adds torch_scatter and torch_sparse, which compile for about 20 minutes the first time.
sparse: $(VENV)/.dev
	scripts/install_sparse.sh $(BIN)/python

benchmark: $(VENV)/.dev
	$(BIN)/python -m scripts.benchmarks

# torch comes first and alone, so that nothing else pulls in another build of it.
$(VENV)/.torch: constraints.txt
	$(PYTHON) -m venv $(VENV)
	$(INSTALL) torch
	touch $@

$(VENV)/.demo: $(VENV)/.torch setup.cfg
	$(INSTALL) --editable ".[demo]"
	touch $@

$(VENV)/.dev: $(VENV)/.torch setup.cfg
	$(INSTALL) --editable ".[demo,dev]"
	touch $@
