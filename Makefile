PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test slow random lint slices docs

demo: .venv/.core
	$(BIN)/jaxopf compare pglib_opf_case30_ieee -o out/demo

test: .venv/.test
	$(BIN)/pytest -q -n 2 --dist loadfile

slow: .venv/.test
	$(BIN)/pytest -q -n 2 --dist loadfile -m slow

# 1,000 random problems through every property. ARGS="--seed 3 --sample 17" replays one.
# ARGS=--learning puts each of their grids through label, fit, dispatch and worst_case instead.
random: .venv/.test
	$(BIN)/python -m tests.random_problems $(ARGS)

lint: .venv/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

slices: .venv/.ci
	.ci/slices

# The site is out/site/index.html. A warning or a broken link within it is an error.
docs: .venv/.docs
	PATH="$(CURDIR)/$(BIN):$$PATH" $(BIN)/sphinx-build -q -W --keep-going -d out/doctrees docs out/site

.venv/.core: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install -q -e .
	touch $@

# One stamp for each extra of pyproject.toml.
.venv/.%: .venv/.core
	$(BIN)/pip install -q -e ".[$*]"
	touch $@
