PYTHON ?= python3
BIN := .venv/bin
SOURCES := nhc_accel tests benchmarks docs examples/gallery

.PHONY: demo test docs slow-checks gpu-checks gpu-report browser-checks lint install-check lowest

WARM_UP := $(BIN)/python -c "import nhc_accel; nhc_accel.warm_up()"
# Many tests start a process, which would parse the package again where Python writes no bytecode.
PYTEST := $(BIN)/python -m compileall -q nhc_accel && $(BIN)/pytest -n 2 --dist loadfile

demo: .venv/.package
	$(WARM_UP)
	$(BIN)/nhc-accel demo --out out/demo --force

test: .venv/.test
	$(PYTEST) -m "not slow"

slow-checks: .venv/.test
	$(PYTEST) -m slow

gpu-checks: .venv/.gpu-checks
	$(BIN)/python -m pytest -n 2 -p tests.gpu.emulator tests/gpu
	NHC_ACCEL_TEST_BACKENDS=cupy $(BIN)/python -m pytest -n 2 -p tests.gpu.emulator -k cupy

gpu-report:
	PYTHON=$(PYTHON) bash .ci/gpu-report

browser-checks: .venv/.browser-checks
	$(BIN)/pytest tests/browser

docs: .venv/.docs
	rm -rf build/docs build/docs-source
	mkdir -p build/docs-source
	cp -R CONTRIBUTING.md docs examples build/docs-source
	cat README.md docs/sidebar.txt > build/docs-source/index.md
	$(BIN)/sphinx-build --quiet --fail-on-warning --conf-dir docs \
		--doctree-dir build/docs-source/.doctrees build/docs-source build/docs

lint: .venv/.test
	$(BIN)/ruff check $(SOURCES)
	$(BIN)/ruff format --check $(SOURCES)
	$(BIN)/mypy

install-check: .venv/.test
	PYTHON=$(BIN)/python bash .ci/install-check

lowest:
	PYTHON=$(PYTHON) bash .ci/lowest

.venv/.package: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet "pip>=25.1"
	$(BIN)/pip install --quiet --editable .
	touch $@

.venv/.test: .venv/.package
	$(BIN)/pip install --quiet --editable ".[dask,formats]" --group test
	touch $@

.venv/.docs: .venv/.test
	$(BIN)/pip install --quiet --group docs
	touch $@

.venv/.gpu-checks: .venv/.test
	$(BIN)/pip install --quiet --group gpu-checks
	touch $@

# Chromium comes from Debian's packages if it is not there; CHROMIUM names another.
.venv/.browser-checks: .venv/.test
	$(BIN)/pip install --quiet --group browser-checks
	command -v $${CHROMIUM:-chromium} || { \
		sudo=$$([ $$(id -u) = 0 ] || echo sudo); \
		$$sudo apt-get update -qq && $$sudo apt-get install -qq -y --no-install-recommends chromium; }
	touch $@
