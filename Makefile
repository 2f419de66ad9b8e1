PYTHON ?= python3
BIN := .venv/bin
IN_PARALLEL := --numprocesses auto --dist worksteal
PYTEST := $(BIN)/pytest $(IN_PARALLEL)

.PHONY: demo test test-slow test-long test-all test-windows lint gate man

demo: .venv/installed
	$(BIN)/iscsisync analyze sample_pcaps/reads-loss-at-initiator.pcap.gz

test: .venv/installed-dev
	$(PYTEST) -m "not slow and not long"

test-all: test test-slow test-long

test-slow: .venv/installed-dev
	$(PYTEST) -m slow

test-long: .venv/installed-dev
	$(PYTEST) -m long

test-windows:
	PYTHON=$(PYTHON) tools/test_windows.sh $(IN_PARALLEL) --ignore tests/test_project.py

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

gate: .venv/installed
	$(BIN)/iscsisync check sample_pcaps --baseline sample_pcaps/baseline.json --exact

man: .venv/installed-dev
	$(BIN)/python -m tools.make_man

.venv/installed: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --disable-pip-version-check --editable .
	touch $@

.venv/installed-dev: .venv/installed
	$(BIN)/pip install --quiet --disable-pip-version-check --editable '.[dev]'
	touch $@
