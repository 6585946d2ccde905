# make run ARGS='+sweep=quick' runs another sweep; make test TESTS=tests/filters runs some tests.
# make detailed MORE='sweep.faults.count=5' adds settings to that sweep.
PYTHON ?= python3
VENV ?= .venv
ARGS ?= +sweep=npcc_faults
MORE ?=
TESTS ?=

INSTALL = $(VENV)/bin/python -m pip install --quiet --constraint constraints.txt
PYTEST = $(VENV)/bin/python -m pytest --numprocesses=auto --dist=worksteal

.PHONY: run detailed test test-slow test-all lint reference benchmarks install

run: install
	$(VENV)/bin/python -m pipeline $(ARGS)

detailed: $(VENV)/.with-andes
	$(VENV)/bin/python -m pipeline +sweep=npcc_detailed $(MORE)

# The commands that tests start load sooner from bytecode, which Python may be told not to write.
test: $(VENV)/.with-test
	$(VENV)/bin/python -m compileall -q filters gridsweep models numerics pipeline textfiles
	$(PYTEST) -m 'not slow' $(TESTS)

# The rest: those that need SLURM, a browser, long simulations, or workers to kill.
test-slow: $(VENV)/.with-test
	$(PYTEST) -m slow $(TESTS)

test-all: test test-slow

lint: $(VENV)/.with-lint
	$(VENV)/bin/ruff check .
	$(VENV)/bin/ruff format --check .
	$(VENV)/bin/mypy

reference: install
	$(VENV)/bin/python docs/make_reference.py

# This peer asks for pandas 2, which would conflict with ours, but it runs on pandas 3.
benchmarks: $(VENV)/.with-benchmarks
	$(INSTALL) --no-deps pydynamicestimator==0.4.7
	$(VENV)/bin/python -m benchmarks

install: $(VENV)/.installed

$(VENV)/.installed: pyproject.toml constraints.txt
	@$(PYTHON) -c 'import sys; sys.exit(None if (3, 11) <= sys.version_info < (3, 14) else \
		"gridsweep needs Python 3.11 to 3.13; name one, as in: make run PYTHON=python3.12")'
	$(PYTHON) -m venv $(VENV)
	$(INSTALL) --editable .
	@touch $@

$(VENV)/.with-%: $(VENV)/.installed
	$(INSTALL) --editable '.[$*]'
	@touch $@
