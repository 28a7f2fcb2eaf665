PYTHON ?= python3
VENV ?= .venv
EXTRAS ?= test,lint,docs
BIN := $(VENV)/bin
comma := ,
# The tests start many processes, each of which would compile the package again.
unexport PYTHONDONTWRITEBYTECODE
INSTALLED := $(VENV)/.installed-$(subst $(comma),-,$(EXTRAS))

.PHONY: run test docs fuzz gpu test-stand-in lint install wheel clang arm hosts

run: install
	$(BIN)/gnlr data synthetic-1m -o data
	$(BIN)/gnlr fit data/synthetic-1m --holdout 0.1 -o data/model.npz
	$(BIN)/gnlr recommend data/model.npz 1 -n 5

test: install
	$(BIN)/pytest --quiet -n auto --dist worksteal

docs: install
	$(BIN)/mkdocs build --quiet

# Each parser under libFuzzer, for so many seconds. It fails if it has a finding.
SECONDS ?= 600
FUZZING := -max_total_time=$(SECONDS) -max_len=4096 -timeout=60 -rss_limit_mb=4096 -verbosity=0
fuzz: install
	$(BIN)/pip install --quiet atheris
	rm -f build/fuzz/*/finding-*
	for target in cells records side_files archives; do \
		$(BIN)/python -m tests.fuzz $$target build/fuzz $(FUZZING) || exit; done
	! ls build/fuzz/*/finding-* 2>/dev/null

# It installs nothing: it takes the Python of $(VENV) if there is one, and else the one at hand.
RESULTS ?= results
gpu:
	$(firstword $(wildcard $(BIN)/python) $(PYTHON)) -m bench.gpu -o $(RESULTS) $(STEPS)

# The tests as they run where there is a GPU, with the stand-in for CuPy as the card.
test-stand-in: install
	GNLR_STAND_IN=1 GNLR_NEED_GPU=1 $(BIN)/pytest --quiet -n auto --dist worksteal

# Other compilers, processors and networks. CONTRIBUTING.md says what each needs.
clang arm: install
	BIN=$(abspath $(BIN)) tools/check-$@.sh

hosts: install
	GNLR_NAMESPACES=1 $(BIN)/pytest --quiet tests/test_bench.py::test_hosts
	$(BIN)/gnlr data synthetic-20m -o data
	$(BIN)/python -m bench hosts --data data

# The wheel is built from the sdist, and then tried where there is no compiler.
wheel:
	rm -rf build/wheel dist
	$(PYTHON) -m venv build/wheel/tools
	build/wheel/tools/bin/pip install --quiet auditwheel build patchelf
	build/wheel/tools/bin/python -m build --outdir build/wheel
	PATH="$(CURDIR)/build/wheel/tools/bin:$$PATH" auditwheel repair -w dist build/wheel/*.whl
	mv build/wheel/*.tar.gz dist
	$(PYTHON) -m venv build/wheel/trial
	CXX=/nonexistent build/wheel/trial/bin/pip install --quiet --only-binary :all: dist/*.whl
	build/wheel/trial/bin/python tests/installed.py

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/clang-format --dry-run --Werror $$(find kernels tests -name '*.[ch]pp' -o -name '*.cu*')

install: $(INSTALLED)

$(INSTALLED): pyproject.toml CMakeLists.txt $(wildcard kernels/cpu/*.?pp kernels/cpu/*/*)
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --editable ".[$(EXTRAS)]"
	touch $@
