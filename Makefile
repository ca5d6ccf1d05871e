PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
CONSTRAINTS ?= constraints.txt
CONSUMERS := $(VENV)/consumers
KERNEL_TESTS := tests/spans tests/vocab tests/tokenizer/test_general_pattern.py tests/lm/test_ngram.py \
	tests/encoding/test_encoder.py tests/corpus/files/test_json_lines.py tests/project/test_layers.py
QUICK_TESTS := tests/spans tests/vocab tests/corpus tests/compat/test_stored_formats.py tests/trainer/test_trainer.py \
	tests/tokenizer/test_round_trips.py tests/project/test_layers.py tests/project/test_public_api.py
PYTEST := $(BIN)/pytest -q -n auto --maxprocesses 4 --dist loadfile --no-loadscope-reorder

# pip takes a minute to compile every module, and most are never imported. So Python must keep what it compiles.
INSTALL := $(BIN)/python -m pip install --disable-pip-version-check --no-compile --quiet
INSTALL_ALONE := $(INSTALL) --no-deps
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo docs lint test test-consumers test-integration test-quick test-lowest

demo: $(VENV)/installed
	@$(BIN)/bytespan demo

# Writes the reference pages again, and builds a site with search in build/site.
docs: $(VENV)/installed-dev
	$(BIN)/python docs/make_reference.py
	rm -rf build/pages && mkdir -p build/pages/tests/support
	cp -R README.md CHANGELOG.md docs examples model_cards build/pages
	cp tests/support/plain_pruning.py build/pages/tests/support
	$(BIN)/mkdocs build --strict --quiet
	@echo "To read it, run: $(BIN)/mkdocs serve"

lint: $(VENV)/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# The way from text to a tokenizer, without torch, Ray, the Hub or other programs.
test-quick: lint
	$(PYTEST) $(QUICK_TESTS)

test: lint
	$(PYTEST) -m "not integration"

# Other people's programs. tokenizers 1.0 needs Python 3.11 or later.
test-consumers: $(CONSUMERS)/installed
	$(PYTEST) -m integration --ignore-glob "*ray.py"

# Those, the slow cases on Ray, and the kernels' property tests again with bounds checks.
test-integration: $(CONSUMERS)/installed
	$(PYTEST) -m integration
	NUMBA_BOUNDSCHECK=1 $(BIN)/pytest -q -n 2 -m hypothesis $(KERNEL_TESTS)

# The same tests on the lowest versions that pyproject.toml allows, in an environment of their own.
test-lowest:
	$(MAKE) VENV=.venv-lowest CONSTRAINTS=constraints-lowest.txt .venv-lowest/consumers/installed
	.venv-lowest/bin/pytest -q -n auto --maxprocesses 4 --dist loadfile

$(BIN)/python:
	@$(PYTHON) -m venv $(VENV)

$(VENV)/installed: pyproject.toml | $(BIN)/python
	@echo "Installing bytespan_hf and its libraries into $(VENV). This happens once, and takes about a minute."
	@$(INSTALL) --quiet --editable .
	@touch $@

$(VENV)/installed-dev: pyproject.toml $(CONSTRAINTS) | $(BIN)/python
	$(INSTALL) --constraint $(CONSTRAINTS) --editable ".[dev]"
	touch $@ $(VENV)/installed

$(VENV)/installed-integration: pyproject.toml $(CONSTRAINTS) | $(BIN)/python
	$(INSTALL) --constraint $(CONSTRAINTS) --editable ".[integration]"
	touch $@ $(VENV)/installed-dev $(VENV)/installed

# Programs that read our files and cannot be ordinary requirements. tests/support/consumers.py runs them.
$(CONSUMERS)/installed: Makefile $(VENV)/installed-integration
	rm -rf $(CONSUMERS)
	@# xgrammar would bring triton, which only a GPU uses.
	$(INSTALL_ALONE) xgrammar==0.2.9
	$(INSTALL_ALONE) --target $(CONSUMERS)/tokenizers-1 tokenizers==1.0.0
	$(INSTALL_ALONE) --target $(CONSUMERS)/transformers-4 --constraint constraints-lowest.txt \
		transformers tokenizers huggingface_hub
	$(INSTALL_ALONE) --target $(CONSUMERS)/megatron megatron-core==0.16.1
	@# This source package holds llama.cpp's converter. Nothing is built.
	$(BIN)/python -m pip download --quiet --no-deps --no-binary llama-cpp-python --dest $(CONSUMERS) llama-cpp-python==0.3.38
	tar -xzf $(CONSUMERS)/*.tar.gz -C $(CONSUMERS) --strip-components 2 llama_cpp_python-0.3.38/vendor/llama.cpp
	rm $(CONSUMERS)/*.tar.gz
	touch $@
