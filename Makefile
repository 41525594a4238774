# Needs only Python 3.11 or later. Every target sets up .venv first.
PYTHON ?= $(firstword $(foreach name,python3 python3.11 python3.12 python3.13 python3.14 python,\
	$(shell $(name) -c 'import sys; sys.version_info >= (3, 11) and print("$(name)")' 2>/dev/null)))
BIN := .venv/bin
LOWEST := .venv/lowest

.PHONY: demo test test-slow test-lowest lint docs install

demo: .venv/has-product
	$(BIN)/commonwatt run

test: .venv/has-test
	$(BIN)/pytest -n 3 --dist loadfile -m 'not (slow or alone or lowest)'

test-slow: .venv/has-test
	$(BIN)/pytest -n 3 --dist loadfile -m 'slow and not alone'
	$(BIN)/pytest -m alone

test-lowest: .venv/has-test $(LOWEST)/ready
	$(BIN)/pytest -n 2 -m lowest

lint: .venv/has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

# The manual, in site/. A broken link or anchor fails the build.
docs: .venv/has-docs
	$(BIN)/mkdocs build --strict

install: .venv/has-product

$(BIN)/pip:
	@test -n "$(PYTHON)" || { echo "Python 3.11 or later was not found. Name it: make PYTHON=..."; exit 1; }
	$(PYTHON) -m venv .venv

.venv/has-product: pyproject.toml constraints.txt | $(BIN)/pip
	$(BIN)/pip install --quiet -c constraints.txt -e .
	@touch $@

.venv/has-%: .venv/has-product
	$(BIN)/pip install --quiet -c constraints.txt -e '.[$*]'
	@touch $@

# The oldest releases have no wheels for the newest Pythons. There, add PYTHON=python3.11.
$(LOWEST)/ready: pyproject.toml constraints.txt .ci/lowest.py | $(BIN)/pip
	$(PYTHON) -m venv --clear $(LOWEST)
	$(PYTHON) .ci/lowest.py > $(LOWEST)/constraints.txt
	$(LOWEST)/bin/pip install --quiet --only-binary :all: -c $(LOWEST)/constraints.txt -e .
	@touch $@
