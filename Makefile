# Needs Python 3.11 or later and a package index. uv and everything else install into this folder.

# Asked from `/` when pyenv refuses .python-version because 3.13 is not installed.
ASK_PYTHON := python3 -c 'import sys; print(sys.executable)'
PYTHON ?= $(shell $(ASK_PYTHON) 2>/dev/null || (cd / && $(ASK_PYTHON)))
UV := .tools/bin/uv
BIN := .venv/bin
export UV_SYSTEM_CERTS ?= 1

.PHONY: demo dev test check lint install

demo: install  ## Walk one organization from free to pro and back
	@$(BIN)/entitlements demo

dev: install  ## Keep the local stack running
	@$(BIN)/entitlements dev

test: install
	$(BIN)/pytest -n auto --maxprocesses 4

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

check: lint test

install: .venv/installed

.venv/installed: pyproject.toml uv.lock | $(UV)
	@echo "Installing the locked dependencies into .venv"
	@$(UV) sync --quiet --locked --python "$(PYTHON)"
	@touch $@

$(UV):
	@echo "Installing uv into .tools"
	@"$(PYTHON)" -m venv .tools
	@.tools/bin/python -m pip install --quiet --disable-pip-version-check 'uv>=0.13,<0.14'
