# Each target makes the environment it needs. For example: make test ARGS="-k ball", make bench ARGS="lasso report".
PYTHON ?= python3
WORKERS ?= 2
ARGS ?=

.PHONY: demo test lint bench clean

demo: .venv-demo/installed
	.venv-demo/bin/gpusocp demo $(ARGS)

# The workers already fill the cores, so each gets one BLAS thread.
test: .venv-test/installed
	OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 MKL_NUM_THREADS=1 \
		.venv-test/bin/python -m pytest -n $(WORKERS) --dist worksteal $(ARGS)

lint: .venv-test/installed
	.venv-test/bin/ruff check .
	.venv-test/bin/ruff format --check .
	.venv-test/bin/mypy

bench: .venv-bench/installed
	.venv-bench/bin/python -m benchmarks $(ARGS)

clean:
	rm -rf .venv-demo .venv-test .venv-bench build dist *.egg-info

.venv-test/installed: EXTRAS = [test]
.venv-bench/installed: EXTRAS = [bench]

.venv-%/installed: pyproject.toml
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "gpusocp needs Python 3.11 or later: set PYTHON")'
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/python -m pip install --quiet --disable-pip-version-check --editable ".$(EXTRAS)"
	@touch $@
