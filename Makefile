# PYTHON, FLAVOUR and TORCH_WHEELS choose the interpreter and PyTorch: see install.sh.
VENV ?= .venv
ENGINE ?= docker
BIN := $(VENV)/bin
READY := $(VENV)/.ready
PIP := $(BIN)/python -m pip install --quiet --constraint constraints.txt
VERSION := $(shell sed -n "s/^version = //p" setup.cfg)
TABLE ?= $(shell grep -l '^if __name__' --exclude=fetch.py --exclude=devices.py benchmarks/*.py | xargs -n 1 basename -s .py)

# A variable that names a file or a folder of this machine also brings it into the build.
here = $(shell test $(1) '$($(2))' && echo yes)
BUILD_FLAGS = $(strip \
	$(foreach name,BASE FLAVOUR TORCH_WHEELS PIP_INDEX_URL PIP_CERT PIP_FIND_LINKS,\
		$(if $($(name)),--build-arg '$(name)=$($(name))')) \
	$(if $(call here,-d,TORCH_WHEELS),--build-context 'torch=$(TORCH_WHEELS)') \
	$(if $(call here,-d,PIP_FIND_LINKS),--build-context 'wheels=$(PIP_FIND_LINKS)') \
	$(if $(call here,-f,PIP_CERT),--secret 'id=certificate$(COMMA)src=$(PIP_CERT)') \
	$(if $(call here,-f,PIP_CONFIG_FILE),--secret 'id=pip$(COMMA)src=$(PIP_CONFIG_FILE)'))
COMMA := ,

.PHONY: demo test cuda lint install lowest wheels benchmark image boutiques.json

demo: $(READY)
	$(BIN)/ulfdmri-tool demo demo

test: $(READY)
	OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 OMP_WAIT_POLICY=PASSIVE \
		$(BIN)/pytest --numprocesses 2 --dist loadfile --no-loadscope-reorder

cuda: install
	$(BIN)/python -m benchmarks.devices
	$(BIN)/pytest tests/algorithms/fod tests/algorithms/superres tests/algorithms/learning

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	.ci/typecheck $(abspath $(BIN))/python
	$(BIN)/hadolint Dockerfile

# Asked for by name, it runs again, so that FLAVOUR can change.
install $(READY): setup.cfg constraints.txt
	sh install.sh $(VENV) --editable '.[test]'
	$(BIN)/python -P -m ulfdmri.algorithms.precompile
	touch $(READY)

# The lower bounds of setup.cfg. Then: make test VENV=build/lowest
lowest: VENV = build/lowest
lowest:
	mkdir -p $(VENV)
	sed -n '/^install_requires/,/^$$/s/^ *\(.*\)>=\([^,]*\).*/\1==\2/p' setup.cfg > $(VENV)/lowest.txt
	CONSTRAINTS=$(VENV)/lowest.txt sh install.sh $(VENV) --editable '.[test]' \
		--only-binary :all: --no-binary docopt,neuroCombat
	touch $(VENV)/.ready

wheels: $(READY)
	$(BIN)/python -m containers.wheels

# antspyx caps SciPy below our pin, so it comes without its requirements. Only webcolors is new.
benchmark: $(READY)
	$(PIP) dmri-amico nilearn webcolors
	$(PIP) --no-deps --only-binary :all: antspyx || echo "Going on without ANTs."
	set -e; for table in $(TABLE); do echo "## $$table"; $(BIN)/python -m benchmarks.$$table; done

image:
	$(ENGINE) build $(BUILD_FLAGS) $(ENGINE_FLAGS) --tag ulfdmri:$(VERSION) .

boutiques.json: $(READY)
	$(BIN)/python -m ulfdmri.pipeline.cli.boutiques > $@
