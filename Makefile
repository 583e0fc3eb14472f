BIN := .venv/bin
PIP := $(BIN)/python -m pip install --quiet --constraint constraints.txt
WORKERS ?= 4
FIND_PYTHON := PYTHON='$(PYTHON)' sh .ci/find-python
CHECK_VENV := PYTHON=$(BIN)/python sh .ci/find-python >/dev/null || { echo "Remove .venv first." >&2 && exit 1; }

.PHONY: demo test install czi lint format peers bench constraints check-wheel check-image

demo: .venv/installed
	$(BIN)/pathembed demo

# For a part: make test TESTS=tests/net
# The workers fill the cores, so BLAS's own threads would only spin. In a virtual machine, a huge page for a
# short-lived array costs more than it saves. The plugins that other packages bring are slow to load, and unused.
test: .venv/installed-dev
	PYTHONDONTWRITEBYTECODE= OPENBLAS_NUM_THREADS=1 NUMPY_MADVISE_HUGEPAGE=0 \
		$(BIN)/python -m pytest --disable-plugin-autoload -p xdist -p hypothesispytest \
		$(TESTS) -n $(WORKERS) --dist loadfile --no-loadscope-reorder

install: .venv/installed

# The reader of Zeiss CZI is compiled. On Debian it needs: apt-get install g++ cmake libzstd-dev libeigen3-dev
czi: .venv/installed
	CMAKE_TOOLCHAIN_FILE='$(CURDIR)/container/pylibczirw.cmake' $(PIP) --editable '.[czi]'

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-logo

# What the benchmarks compare pathembed with, in an environment of its own. It takes several gigabytes.
peers: | $(BIN)/python
	$(BIN)/python -m venv .venv/peers
	.venv/peers/bin/pip install --quiet torch transformers timm onnx onnxruntime openvino

# For example: make bench BENCH="float32 stages --model hf://google/path-foundation"
bench: .venv/installed-dev
	$(BIN)/python -m benchmarks $(BENCH)

format: .venv/installed-dev
	$(BIN)/ruff format .
	$(BIN)/ruff check --fix .

# Checks the last commit, not the working tree.
check-wheel:
	@python=$$($(FIND_PYTHON)) && PYTHON=$$python bash .ci/check-wheel

# Also the last commit. It needs buildah, and is not part of CI.
check-image: .venv/installed-dev
	bash .ci/check-image

# Pins what is installed now. Upgrade packages in .venv, run the tests, then run this.
constraints:
	$(BIN)/python -m pip list --format=freeze --exclude pathembed --exclude pip --exclude setuptools > constraints.txt

$(BIN)/python:
	@python=$$($(FIND_PYTHON)) && echo "$$python -m venv .venv" && $$python -m venv .venv

.venv/installed: pyproject.toml constraints.txt | $(BIN)/python
	@$(CHECK_VENV)
	@echo "Installing into .venv; the first time takes a few minutes."
	$(PIP) --editable .
	@touch $@

.venv/installed-dev: pyproject.toml constraints.txt | $(BIN)/python
	@$(CHECK_VENV)
	@echo "Installing into .venv, with the test tools; the first time takes a few minutes."
	$(PIP) --editable '.[dev]'
	@touch .venv/installed $@
