PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
INSTALL := $(BIN)/python -m pip install --quiet --constraint requirements.lock --editable
PYTEST := $(BIN)/python -P -m pytest --numprocesses 2 --dist loadgroup --no-loadscope-reorder --durations 15 -ra
PACKAGES := control study workers analysis cli

.PHONY: demo test test-slow test-all lint bench coverage-table

demo: $(VENV)/.installed
	$(BIN)/mppilab run terminal-cost --store results/terminal-cost.zarr
	@$(BIN)/mppilab table results/terminal-cost.zarr
	$(BIN)/mppilab report results/terminal-cost.zarr --out results/terminal-cost.html

# It does without the mujoco extra and PyTorch.
test: $(VENV)/.installed-test
	$(PYTEST) -m "not slow" --ignore tests/mujoco

# These two fetch from the package index: XLA's CUDA compiler, and the libraries of three more environments.
test-slow: $(VENV)/.installed-test $(VENV)/.installed-test-mujoco $(VENV)/.installed-test-peers
	$(PYTEST) -m slow

test-all: $(VENV)/.installed-test $(VENV)/.installed-test-mujoco $(VENV)/.installed-test-peers
	$(PYTEST)

# mypy finds the packages under their installed name through the link.
lint: $(VENV)/.installed-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports --no-cache
	mkdir -p $(VENV)/typed && ln -sfn "$(CURDIR)" $(VENV)/typed/mppilab
	cd $(VENV)/typed && ../bin/mypy --config-file "$(CURDIR)/pyproject.toml" $(PACKAGES:%=-p mppilab.%)

bench: $(VENV)/.installed-bench $(VENV)/.installed-mujoco
	$(BIN)/python benchmarks/run.py $(PARTS)

coverage-table: $(VENV)/.installed
	$(BIN)/python benchmarks/interval_coverage.py

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "mppilab needs Python 3.11 or later: make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml requirements.lock | $(BIN)/python
	@echo "Installing into $(VENV). This takes a minute or two, once."
	$(INSTALL) .
	@touch $@

$(VENV)/.installed-%: pyproject.toml requirements.lock | $(BIN)/python
	$(INSTALL) '.[$*]'
	@touch $@ $(VENV)/.installed
