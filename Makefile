PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
INSTALL := $(BIN)/python -m pip install --quiet --constraint requirements.lock --editable
PYTEST := $(BIN)/python -P -m pytest --numprocesses 2 --dist loadgroup --no-loadscope-reorder --durations 15 -ra
PACKAGES := control study workers analysis cli

.PHONY: demo docs test test-slow test-all lint bench coverage-table

demo: $(VENV)/.installed
	$(BIN)/mppilab run terminal-cost --store results/terminal-cost.zarr
	@$(BIN)/mppilab table results/terminal-cost.zarr --metric goal_rate,terminal_cost
	$(BIN)/mppilab report results/terminal-cost.zarr --out results/terminal-cost.html

# Any warning fails it, and a broken link or anchor is one.
docs: $(VENV)/.installed-docs
	$(BIN)/python docs/generate.py
	$(BIN)/sphinx-build --quiet --fresh-env --fail-on-warning --doctree-dir build/doctrees docs build/manual
	@echo "Open build/manual/index.html"

# It does without the mujoco extra and PyTorch.
test: $(VENV)/.installed-test
	$(PYTEST) -m "not slow" --ignore tests/mujoco

SLOW_EXTRAS := $(addprefix $(VENV)/.installed-,test test-mujoco test-peers docs)

# These two fetch from the package index: XLA's CUDA compiler, and the libraries of three more environments.
test-slow: $(SLOW_EXTRAS)
	$(PYTEST) -m slow

test-all: $(SLOW_EXTRAS)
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
