# Each target makes the environment it needs. For example: make test ARGS="-k ball", make bench ARGS="lasso report".
PYTHON ?= python3
WORKERS ?= 2
ARGS ?=
# The newest major version of CUDA that the driver can run, which nvidia-smi shows: 12 or 13.
CUDA ?= $(shell nvidia-smi 2>/dev/null | sed -n 's/.*CUDA Version: *\([0-9]*\).*/\1/p')

.PHONY: demo test test-gpu lint bench bench-gpu clean

demo: .venv-demo/installed
	.venv-demo/bin/gpusocp demo $(ARGS)

# Many tests start a process, which should find bytecode. The workers fill the cores, so each gets one BLAS thread.
test: .venv-test/installed
	@.venv-test/bin/python -m compileall -q gpusocp benchmarks
	OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 MKL_NUM_THREADS=1 \
		.venv-test/bin/python -m pytest -n $(WORKERS) --dist worksteal $(ARGS)

# The tests and timings that need a GPU, in an environment of their own: CuPy's packages for CUDA 12 and 13 cannot share one.
ifneq ($(filter 12 13,$(CUDA)),)
test-gpu: .venv-gpu$(CUDA)/installed
	.venv-gpu$(CUDA)/bin/gpusocp doctor --backend cupy
	.venv-gpu$(CUDA)/bin/python -m pytest -m gpu $(ARGS)

bench-gpu: .venv-gpu$(CUDA)/installed
	.venv-gpu$(CUDA)/bin/python -m benchmarks.gpu_timings $(ARGS)
else
test-gpu bench-gpu:
	@echo "make $@ needs an NVIDIA driver for CUDA 12 or 13; if nvidia-smi cannot tell, add CUDA=12 or CUDA=13" >&2
	@exit 1
endif

lint: .venv-test/installed
	.venv-test/bin/ruff check .
	.venv-test/bin/ruff format --check .
	.venv-test/bin/mypy

bench: .venv-bench/installed
	.venv-bench/bin/python -m benchmarks $(ARGS)

clean:
	rm -rf .venv-demo .venv-test .venv-bench .venv-gpu* build dist *.egg-info

.venv-test/installed: EXTRAS = [test]
.venv-gpu12/installed: EXTRAS = [testing,cudss12]
.venv-gpu13/installed: EXTRAS = [testing,cudss13]
.venv-bench/installed: EXTRAS = [bench]

.venv-%/installed: pyproject.toml
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "gpusocp needs Python 3.11 or later: set PYTHON")'
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/python -m pip install --quiet --disable-pip-version-check --editable ".$(EXTRAS)"
	@touch $@
