PYTHON ?= python3
BIN := .venv/bin
READY := .venv/installed

.PHONY: install demo test lint verify bench

install: $(READY)

$(READY): pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --constraint constraints.txt --editable '.[dev]'
	touch $@

demo: $(READY)
	$(BIN)/zoo demo

test: $(READY)
	$(BIN)/pytest --numprocesses auto --dist worksteal

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

verify: $(READY)
	$(BIN)/pytest --numprocesses auto --dist worksteal -m calibration

bench: $(READY)
	$(BIN)/python -m benchmarks.logit camera
	$(BIN)/python -m benchmarks.logit stores
	$(BIN)/python -m benchmarks.probit six
	$(BIN)/python -m benchmarks.probit scotch
	$(BIN)/python -m benchmarks.probit scaling
	$(BIN)/python -m benchmarks.autocorrelation
