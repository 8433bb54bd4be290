PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
INSTALL := $(BIN)/python -m pip install --quiet --constraint requirements.lock --editable
PACKAGES := control study workers analysis cli

.PHONY: demo test test-cluster test-examples test-gpu test-figures test-mujoco test-install lint bench coverage-table

demo: $(VENV)/.installed
	$(BIN)/mppilab run terminal-cost --store results/terminal-cost.zarr
	@$(BIN)/mppilab table results/terminal-cost.zarr
	$(BIN)/mppilab report results/terminal-cost.zarr --out results/terminal-cost.html

test: $(VENV)/.installed-test
	$(BIN)/python -P -m pytest -m "not gpu" --numprocesses 2 --dist loadfile

# Clusters of several nodes, Ray's autoscaler, workers' kept programs, and runs that fail, are killed or never end.
test-cluster: $(VENV)/.installed-test
	$(BIN)/python -P -m pytest tests/cluster --numprocesses 2 --dist loadfile

# Users' robots, plug-ins and maps, the bundled tasks, and the manual's pages.
test-examples: $(VENV)/.installed-test
	$(BIN)/python -P -m pytest tests/examples --numprocesses 2 --dist loadfile

# Replays, paths, scenes and the report. Its LaTeX tables need pdflatex.
test-figures: $(VENV)/.installed-test
	$(BIN)/python -P -m pytest tests/figures --numprocesses 2 --dist loadfile

test-mujoco: $(VENV)/.installed-test $(VENV)/.installed-test-mujoco
	$(BIN)/python -P -m pytest tests/mujoco --numprocesses 2 --dist loadfile

# Runs the wide layout on the CPU, and compiles it for a GPU. It fetches XLA's CUDA compiler once from the package index.
test-gpu: $(VENV)/.installed-test $(VENV)/.installed-mujoco
	$(BIN)/python -P -m pytest -m gpu --numprocesses 2

# Installs a wheel and a git URL into new environments, so it needs the package index.
test-install: $(VENV)/.installed-test
	$(BIN)/python -P -m pytest tests/installed --numprocesses 2 --dist loadgroup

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
