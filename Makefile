# Builds, tools and benchmark data live outside the checkout, where every clone shares them.
export SIEVE_CACHE ?= $(HOME)/.cache/datafusion-sieve
export CARGO_TARGET_DIR ?= $(SIEVE_CACHE)/target
export PATH := $(PATH):$(HOME)/.cargo/bin
# As maturin sets it: the module takes Python's symbols from the interpreter that loads it.
export PYO3_BUILD_EXTENSION_MODULE := 1
# Without it, PyO3 is built again whenever PATH changes.
export PYO3_PYTHON ?= python3
PREFIX ?= $(HOME)/.cargo

TOOLS := $(SIEVE_CACHE)/tools
BENCH := $(SIEVE_CACHE)/venv
# A pinned OpenBLAS kernel would slow the NumPy baseline.
RUN_BENCH := env -u OPENBLAS_CORETYPE -u OPENBLAS_L2_SIZE LANCE_LOG=error $(BENCH)/bin/python
# A build of the Python module, linked into the package's folder, where PYTHONPATH finds it.
NATIVE := lib_native.$(if $(filter Darwin,$(shell uname)),dylib,so)
link_module = ln -sf $(CARGO_TARGET_DIR)/$(1)/$(NATIVE) python/datafusion_sieve/_native.abi3.so
BENCHMARKS := bench-cluster bench-daily bench-dedup bench-join bench-memory bench-paper bench-pictures bench-rates bench-text bench-wording

.PHONY: setup setup-tests build demo test test-python test-neon lint release install wheel sample bench bench-kernel bench-engine $(BENCHMARKS)

setup:
	@scripts/setup.sh

setup-tests: setup
	@scripts/setup.sh tests

build: setup
	cargo build --locked

demo: build
	$(CARGO_TARGET_DIR)/debug/sieve dedup data/sample.parquet --tau 0.8 --force \
		--duplicates $(SIEVE_CACHE)/demo-duplicates.parquet --report $(SIEVE_CACHE)/demo-report.html
	@$(CARGO_TARGET_DIR)/debug/sieve -q -c "\
		SELECT round(d.duplicate_similarity, 3) AS similarity, d.text AS dropped, k.text AS kept \
		FROM '$(SIEVE_CACHE)/demo-duplicates.parquet' d JOIN 'data/sample.parquet' k ON k.id = d.duplicate_of \
		ORDER BY 1 DESC, 2"
	@echo "The report is in $(SIEVE_CACHE)/demo-report.html"

test: build $(TOOLS)/installed
	PATH="$(TOOLS)/bin:$$PATH" cargo test --locked
	$(MAKE) test-python
	for example in examples/*.rs; do $(CARGO_TARGET_DIR)/debug/examples/$$(basename $$example .rs) || exit 1; done

test-python: build setup-tests $(TOOLS)/installed
	$(call link_module,debug)
	PYTHONPATH=$(CURDIR)/python SIEVE=$(CARGO_TARGET_DIR)/debug/sieve $(TOOLS)/bin/pytest -q $(ARGS)

# The kernel's tests on an emulated ARM processor.
test-neon:
	scripts/setup.sh neon
	CARGO_TARGET_AARCH64_UNKNOWN_LINUX_GNU_LINKER=aarch64-linux-gnu-gcc \
	CARGO_TARGET_AARCH64_UNKNOWN_LINUX_GNU_RUNNER='qemu-aarch64 -cpu neoverse-n1 -L /usr/aarch64-linux-gnu' \
		cargo test --release --locked --package datafusion-sieve-kernel --target aarch64-unknown-linux-gnu

lint: setup $(TOOLS)/installed
	cargo fmt --check
	cargo clippy --locked --all-targets -- -D warnings
	cargo check --locked --package datafusion-sieve --no-default-features
	$(TOOLS)/bin/ruff check
	$(TOOLS)/bin/ruff format --check
	$(TOOLS)/bin/mypy

release: setup
	cargo build --locked --release

install: release
	install -d $(PREFIX)/bin
	install -s $(CARGO_TARGET_DIR)/release/sieve $(PREFIX)/bin/sieve

wheel: setup $(TOOLS)/installed
	rm -f dist/*.whl python/datafusion_sieve/_native.abi3.so
	$(TOOLS)/bin/maturin build --release --compression-level 9 --out dist

sample: $(BENCH)/installed
	PYTHONPATH=benches $(BENCH)/bin/python scripts/make_sample.py

bench: release $(BENCH)/installed
	$(RUN_BENCH) benches/search.py $(ARGS)

# Neither of these two builds Lance or the SQL layer.
bench-kernel:
	cargo bench --locked --bench kernel -- $(ARGS)

bench-engine: ARGS ?= code 0.95
bench-engine: $(BENCH)/installed
	cargo bench --locked --bench engine -- "$$($(RUN_BENCH) benches/workloads.py $(word 1,$(ARGS)))" $(wordlist 2,9,$(ARGS))

$(BENCHMARKS): bench-%: release $(BENCH)/installed
	$(call link_module,release)
	PYTHONPATH=$(CURDIR)/python $(RUN_BENCH) benches/$*.py $(ARGS)

$(TOOLS)/installed: scripts/requirements.txt | setup
	python3 -m venv $(TOOLS) && $(TOOLS)/bin/pip install --quiet -r $< && touch $@

$(BENCH)/installed: benches/requirements.txt | setup
	scripts/setup.sh benchmarks
	python3 -m venv $(BENCH) && $(BENCH)/bin/pip install --quiet -r $< && touch $@
