PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test lint docs

demo: .venv/run.installed
	$(BIN)/xletkf run spatial -o run.nc

# The short run compiles the kernels once, before each test process would. Those processes fill the
# cores, so threads of BLAS would only wait for each other.
test: .venv/test.installed
	$(BIN)/xletkf run spatial --cycles 3 > /dev/null
	OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -n auto --maxprocesses 4 --dist worksteal $(ARGS)

lint: .venv/dev.installed
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy

docs: .venv/dev.installed
	$(BIN)/python tests/notebook_pages.py
	$(BIN)/zensical build --strict --clean

$(BIN)/pip:
	$(PYTHON) -m venv .venv

.venv/run.installed: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --disable-pip-version-check -e .
	touch $@

.venv/%.installed: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --disable-pip-version-check -e ".[$*]"
	touch $@ .venv/run.installed .venv/test.installed
