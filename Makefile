# Each target first sets up .venv, with the PyTorch of constraints.txt.
PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check -c constraints.txt

.PHONY: demo test lint docs benchmark reproduce

demo: .venv/.base
	$(BIN)/torchflimo demo

test: .venv/.dev
	$(BIN)/pytest -n 2 --dist worksteal
	$(BIN)/pytest -n 2 --device standin tests/devices/test_on_a_device.py

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: .venv/.dev
	$(BIN)/mkdocs build --strict

benchmark: .venv/.benchmark
	$(BIN)/python scripts/benchmark.py

reproduce: .venv/.base
	$(BIN)/python scripts/reproduce.py

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.base: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) -e .
	touch $@

.venv/.dev .venv/.benchmark: .venv/.%: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) -e '.[$*]'
	touch $@ .venv/.base
