PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: run test slow clusters frameworks lint docs conf install

run: $(VENV)/.runtime
	$(BIN)/python -m pipeline.run -m dim=10,15,20 method=bsdef,apf,enkf $(ARGS)

test: $(VENV)/.dev
	$(BIN)/python -m pytest -q -n 2 -m 'not slow' --ignore tests/manual --ignore tests/clusters --ignore tests/frameworks $(ARGS)

slow: $(VENV)/.dev
	$(BIN)/python -m pytest -q -n 2 -m slow tests/pipeline $(ARGS)

clusters: $(VENV)/.dev
	$(BIN)/python -m pytest -q -n 2 --dist loadfile tests/clusters $(ARGS)

frameworks: $(VENV)/.frameworks
	$(BIN)/python -m pytest -q -n 2 tests/frameworks $(ARGS)

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/.frameworks
	$(BIN)/mkdocs build --strict
	$(BIN)/python -m pytest -q -n 2 tests/manual

conf: $(VENV)/.runtime
	$(BIN)/python -m pipeline.config.generate

install: $(VENV)/.dev

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.runtime: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable . $(PINS)
	touch $@

$(VENV)/.dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[dev]'
	touch $@ $(VENV)/.runtime

$(VENV)/.frameworks: $(VENV)/.dev
	$(BIN)/python -m pip install --quiet --editable '.[torch,jax]' torch==2.13.0 equinox
	$(BIN)/python -m pip install --quiet --no-deps pypomp==1.1.0
	touch $@
