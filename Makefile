# Each target sets up what it needs, in .venv. It takes only Python 3.11 or later, and make.
PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check --constraint constraints.txt
PYTEST := $(BIN)/python tests/isolate.py $(BIN)/python -m pytest --numprocesses 2 --dist worksteal
# The demo and the tests start many processes, each of which would compile the source again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo compose-demo test test-slow lint bench clean

demo: .venv/.product
	@$(BIN)/python tests/isolate.py $(BIN)/hushcast demo $(ARGS)

# Needs Docker and Compose, and no .venv. docs/reference/compose.md has the settings, such as CLIENTS=5.
compose-demo:
	@docker/demo

test: .venv/.tools
	$(PYTEST) -m "not slow" $(ARGS)

test-slow: .venv/.tools
	$(PYTEST) -m slow $(ARGS)

lint: .venv/.tools
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/lint-imports

# Needs root and Debian's packages of the peers; it names those that are missing.
bench: .venv/.product
	$(BIN)/python -m benchmarks $(ARGS)

clean:
	rm -rf .venv build dist *.egg-info

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "hushcast needs Python 3.11 or later; name one with PYTHON=")'
	$(PYTHON) -m venv .venv

.venv/.product: pyproject.toml constraints.txt | $(BIN)/pip
	$(INSTALL) --editable .
	@touch $@

.venv/.tools: pyproject.toml constraints.txt | $(BIN)/pip
	$(INSTALL) --editable '.[dev]'
	@touch $@ .venv/.product
