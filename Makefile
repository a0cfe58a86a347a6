# Each target makes its own virtual environment, and makes it again when pyproject.toml changes.
PYTHON ?= python3

.PHONY: demo test test-service notebooks lint docs bench papers check-wheel clean

demo: .venv-demo/installed
	.venv-demo/bin/daskrp demo

# Tests run side by side, so idle BLAS threads must sleep at once, and not spin.
test: .venv-test/installed
	OPENBLAS_THREAD_TIMEOUT=4 .venv-test/bin/pytest -q -n auto --maxprocesses 4 --dist loadfile \
		--ignore tests/service $(ARGS)

# Deployments, faults and notebooks, with real processes on the loopback interface.
test-service: .venv-service/installed
	.venv-service/bin/pytest -q tests/service $(ARGS)

notebooks: .venv-service/installed
	.venv-service/bin/pytest -q tests/service/test_notebooks.py -k story

docs: .venv-docs/installed
	rm -rf build/pages && mkdir -p build && cp -R docs build/pages
	sed 's,](docs/,](,g' README.md > build/pages/index.md
	PATH="$(CURDIR)/.venv-docs/bin:$$PATH" zensical build --clean --strict

lint: .venv-lint/installed
	.venv-lint/bin/ruff check .
	.venv-lint/bin/ruff format --check .
	.venv-lint/bin/mypy

bench: .venv-bench/installed
	.venv-bench/bin/python -m benchmarks $(ARGS)

papers: .venv-bench/installed
	.venv-bench/bin/python -m benchmarks.papers

# Build a wheel, install it afresh, and run it from outside the checkout.
check-wheel:
	set -e; folder=$$(mktemp -d); trap 'rm -rf "$$folder"' EXIT; \
	$(PYTHON) -m venv "$$folder/venv"; \
	"$$folder/venv/bin/pip" wheel --quiet --no-deps --wheel-dir "$$folder" .; \
	cd "$$folder"; \
	venv/bin/pip install --quiet daskrp-*.whl; \
	venv/bin/python -c "import daskrp as rp; print(rp.svd([[3, 0], [0, 4]], 1))"; \
	venv/bin/pip install --quiet "$$(echo daskrp-*.whl)[all]"; \
	venv/bin/daskrp demo

.venv-%/installed: pyproject.toml
	$(PYTHON) -m venv --clear .venv-$*
	.venv-$*/bin/pip install --quiet --editable ".[$*]"
	touch $@

clean:
	rm -rf .venv-* build
