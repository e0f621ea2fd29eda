PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PACKAGES := config core drivers onboard systemd tools

.PHONY: demo test lint

demo: $(VENV)/.installed
	$(BIN)/gkcm demo

test: $(VENV)/.installed-dev
	$(BIN)/pytest -q -n 2

# mypy cannot follow setuptools' package-dir mapping, so it is shown the folders under their installed name.
lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	mkdir -p build/typing/gkcm
	for package in $(PACKAGES); do ln -sfn ../../../$$package build/typing/gkcm/$$package; done
	$(BIN)/mypy $(PACKAGES:%=-p gkcm.%)

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable .
	touch $@

$(VENV)/.installed-dev: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable ".[dev]"
	touch $@ $(VENV)/.installed
