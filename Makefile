PYTHON ?= python3
VENV ?= .venv
EXTRAS ?= test,lint
BIN := $(VENV)/bin
comma := ,
INSTALLED := $(VENV)/.installed-$(subst $(comma),-,$(EXTRAS))

.PHONY: run test gpu lint install

run: install
	$(BIN)/gnlr data synthetic-1m -o data
	$(BIN)/gnlr fit data/synthetic-1m --holdout 0.1 -o data/model.npz
	$(BIN)/gnlr recommend data/model.npz 1 -n 5

test: install
	$(BIN)/pytest -n auto

# With GNLR_NEED_GPU set, the tests fail where they would skip for want of a GPU.
gpu: install
	$(BIN)/gnlr doctor
	GNLR_NEED_GPU=1 $(BIN)/pytest
	$(BIN)/gnlr data synthetic-20m -o data
	$(BIN)/python -m bench.kernels data/synthetic-20m --device cuda
	$(BIN)/python -m bench.race data/synthetic-20m --device cuda --peers libmf

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/clang-format --dry-run --Werror $$(find kernels tests -name '*.[ch]pp' -o -name '*.cu*')

install: $(INSTALLED)

$(INSTALLED): pyproject.toml CMakeLists.txt $(wildcard kernels/cpu/*)
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --editable ".[$(EXTRAS)]"
	touch $@
