# `make demo` and `make test` need only Python 3.11 or later. They set up .venv themselves.
PYTHON ?= python3
VENV ?= .venv
INSTALLER ?= pip
BIN := $(VENV)/bin
PYTEST := pytest -q -rfEs -n 2 --dist loadfile --no-loadscope-reorder

.PHONY: install demo test test-oldest lint docs clean

install: $(VENV)/.installed

# The pins are for Python 3.11. Later versions take the newest releases.
$(VENV)/.installed: pyproject.toml requirements.txt
	@$(PYTHON) -c 'import sys; sys.exit(0 if sys.version_info >= (3, 11) else "Python 3.11 or later is needed. Name one: make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m $(INSTALLER) install --quiet -e '.[test]' \
	    $$($(BIN)/python -c 'import sys; print("-r requirements.txt" * (sys.version_info < (3, 12)))')
	touch $@

demo: install
	$(BIN)/bbdm train --config=demo --workdir=runs/demo
	$(BIN)/bbdm sample --workdir=runs/demo --samples=4
	@echo "Sources, four outputs for each, and targets: $$(ls runs/demo/previews/0*.png | tail -n 1)"

test: install
	$(BIN)/python -m $(PYTEST)

# The lowest versions that pyproject.toml allows. It needs uv.
test-oldest:
	uv venv --clear --python $(PYTHON) build/oldest
	uv pip install --python build/oldest --resolution lowest-direct -e '.[test]'
	build/oldest/bin/python -m $(PYTEST)

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

docs: install
	$(BIN)/python docs/keys.py

clean:
	rm -rf $(VENV) build dist
