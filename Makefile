# Each target sets up what it needs in a local virtual environment, from the versions in constraints.txt.
PYTHON ?= python3
VENV ?= .venv
OUT ?= out
RUN = $(VENV)/bin/python -m
TESTS = pytest -n 2 --dist worksteal
NEWEST_PYTHON ?= $(shell $(PYTHON) .ci/newest_python.py)
SHORT ?= -m "not slow" tests/engine tests/plain tests/orbits/test_times.py tests/sweeps/test_effort.py tests/files/test_released.py
INSTALL = $(RUN) pip install --quiet --constraint constraints.txt --editable

.PHONY: demo test test-slow test-all test-families test-lowest test-newest lint paper bench

demo: $(VENV)/.base
	$(VENV)/bin/twistjax analyze --out $(OUT)

# Two workers fill two cores, so BLAS gets no threads of its own. Compiling is a little quicker with glibc's huge pages.
test test-slow test-all test-families test-lowest test-newest: export OPENBLAS_NUM_THREADS = 1
test test-slow test-all test-families test-lowest test-newest: export GLIBC_TUNABLES = glibc.malloc.hugetlb=1:glibc.malloc.top_pad=67108864

test: $(VENV)/.dev
	$(RUN) $(TESTS) -m "not slow"

test-slow: $(VENV)/.dev
	$(RUN) $(TESTS) -m slow

# Quicker than those two in turn, since a slow test finds compiled what its quick neighbours have used.
test-all: $(VENV)/.dev
	$(RUN) $(TESTS)

# The files in which the other targets run only a sample of a large seeded family.
test-families: $(VENV)/.dev
	TWISTJAX_WHOLE_FAMILIES=1 $(RUN) $(TESTS) $(shell grep -rl tests.families tests --include='test_*.py')

# These two make their environment afresh, with each dependency at its lower bound, or with none held back.
test-lowest:
	$(PYTHON) -m venv --clear $(VENV)-lowest
	sed -nE '/^dependencies/,/^dev/ s/.*"([a-z0-9-]+)(\[.*\])?>=([0-9.]+)".*/\1==\3/p' pyproject.toml > $(VENV)-lowest/bounds.txt
	$(VENV)-lowest/bin/python -m pip install --quiet --constraint $(VENV)-lowest/bounds.txt --editable ".[dev]"
	$(VENV)-lowest/bin/python -m $(TESTS)

test-newest:
	$(NEWEST_PYTHON) -m venv --clear $(VENV)-newest
	$(VENV)-newest/bin/python -m pip install --quiet --editable ".[dev]"
	$(VENV)-newest/bin/python -m $(TESTS) $(SHORT)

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
