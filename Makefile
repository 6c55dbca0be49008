PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --no-compile --constraint constraints.txt --editable

# Modules are compiled as they are first imported. Without that cache, each start takes seconds more.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: run test test-oldest docs

run: .venv/.installed
	$(BIN)/rbtorch train $(ARGS)

test: .venv/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(BIN)/pytest -n 2 --dist worksteal $(ARGS)

# With each lower bound of pyproject.toml as the exact version, in an environment of its own.
# Left out for their size: older versions of torch, and Ray, TorchRL and MuJoCo.
OLDEST_EXTRAS := sb3,joblib,submitit,optuna,minatar,atari,box2d,minari,video,tensorboard

test-oldest: .venv-oldest/.installed
	.venv-oldest/bin/pytest $(or $(ARGS),-n 2 --dist worksteal)

.venv-oldest/.installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv-oldest
	grep -oE '"[A-Za-z][A-Za-z0-9_-]*>=[0-9.]+' pyproject.toml | grep -vE '^"(torch|setuptools)>' \
		| sed 's/"//; s/>=/==/' > .venv-oldest/oldest.txt
	.venv-oldest/bin/python -m pip install --quiet --no-compile --constraint constraints.txt \
		--constraint .venv-oldest/oldest.txt --editable ".[$(OLDEST_EXTRAS)]" pytest pytest-xdist hypothesis
	touch $@

docs: .venv/.installed-docs
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.installed: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) .
	touch $@

.venv/.installed-docs: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) ".[docs]"
	touch $@ .venv/.installed

.venv/.installed-dev: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) ".[dev]"
	touch $@ .venv/.installed .venv/.installed-docs
