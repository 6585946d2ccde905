# make run ARGS='+sweep=quick' runs another sweep; make test TESTS=tests/filters runs some tests.
PYTHON ?= python3
VENV ?= .venv
ARGS ?= +sweep=npcc_faults
TESTS ?=

INSTALL = $(VENV)/bin/python -m pip install --quiet --constraint constraints.txt

.PHONY: run test lint benchmarks install

run: install
	$(VENV)/bin/python -m pipeline $(ARGS)

test: $(VENV)/.with-test
	$(VENV)/bin/python -m pytest $(TESTS)

lint: $(VENV)/.with-lint
	$(VENV)/bin/ruff check .
	$(VENV)/bin/ruff format --check .
	$(VENV)/bin/mypy

benchmarks: $(VENV)/.with-benchmarks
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
