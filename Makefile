PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: lint
lint:
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	mkdir -p $(VENV)/typed && ln -sfn "$(CURDIR)" $(VENV)/typed/mppilab
	cd $(VENV)/typed && ../bin/mypy --config-file "$(CURDIR)/pyproject.toml" \
		$(foreach package,control study workers analysis cli,-p mppilab.$(package))
