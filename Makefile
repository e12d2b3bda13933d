# FLAVOUR and TORCH_WHEELS choose PyTorch's build and source: see install.sh.
VENV ?= .venv
ENGINE ?= docker
BIN := $(VENV)/bin
READY := $(VENV)/.ready
BUILD_ARGS := $(foreach name,BASE FLAVOUR TORCH_WHEELS PIP_INDEX_URL PIP_CERT PIP_FIND_LINKS,\
	$(if $($(name)),--build-arg $(name)=$($(name))))
VERSION := $(shell sed -n "s/^version = //p" setup.cfg)
TABLE ?= $(shell grep -l '^if __name__' benchmarks/*.py | xargs -n 1 basename -s .py)

.PHONY: demo test lint install benchmark image boutiques.json

demo: $(READY)
	$(BIN)/ulfdmri-tool demo demo

test: $(READY)
	OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 OMP_WAIT_POLICY=PASSIVE \
		$(BIN)/pytest --numprocesses 2 --dist loadfile

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	.ci/typecheck $(abspath $(BIN))/python
	$(BIN)/hadolint Dockerfile

install: $(READY)

benchmark: $(READY)
	$(BIN)/python -m pip install --quiet --constraint constraints.txt --editable '.[benchmark]'
	set -e; for table in $(TABLE); do echo "## $$table"; $(BIN)/python -m benchmarks.$$table; done

image:
	$(ENGINE) build $(BUILD_ARGS) $(ENGINE_FLAGS) --tag ulfdmri:$(VERSION) .

boutiques.json: $(READY)
	$(BIN)/python -m ulfdmri.pipeline.cli.boutiques > $@

$(READY): setup.cfg constraints.txt
	sh install.sh $(VENV) --editable '.[test]'
	touch $@
