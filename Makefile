# Each target sets up what it needs in a local virtual environment, from the versions in constraints.txt.
PYTHON ?= python3
VENV ?= .venv
OUT ?= out
RUN = $(VENV)/bin/python -m
INSTALL = $(RUN) pip install --quiet --constraint constraints.txt --editable

.PHONY: demo test lint paper bench

demo: $(VENV)/.base
	$(VENV)/bin/twistjax analyze --out $(OUT)

test: $(VENV)/.dev
	$(RUN) pytest -n 2 --dist worksteal

lint: $(VENV)/.dev
	$(RUN) ruff check .
	$(RUN) ruff format --check .
	$(RUN) mypy

paper: $(VENV)/.dev
	$(RUN) experiments.paper --out $(OUT)/paper

bench: $(VENV)/.bench
	$(RUN) benchmarks

$(VENV)/pyvenv.cfg:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.base: pyproject.toml constraints.txt | $(VENV)/pyvenv.cfg
	$(INSTALL) .
	touch $@

$(VENV)/.dev $(VENV)/.bench: $(VENV)/.%: pyproject.toml constraints.txt | $(VENV)/pyvenv.cfg
	$(INSTALL) ".[$*]"
	touch $@ $(VENV)/.base
