PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test lint gate man

demo: .venv/installed
	$(BIN)/iscsisync analyze sample_pcaps/reads-loss-at-initiator.pcap.gz

test: .venv/installed-dev
	$(BIN)/pytest --numprocesses auto --dist worksteal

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
