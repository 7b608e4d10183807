# Builds the wheels and tries each one. It publishes nothing, and has not yet been run.
name: wheels

on:
  workflow_dispatch:
  push:
    tags: ["v*"]

permissions:
  contents: read

jobs:
  wheel:
    strategy:
      fail-fast: false
      matrix:
        runner: [ubuntu-24.04, ubuntu-24.04-arm, macos-15]
    runs-on: ${{ matrix.runner }}
    timeout-minutes: 180
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
      - if: runner.os == 'macOS'
        run: brew install protobuf
      - uses: PyO3/maturin-action@v1
        with:
          args: --release --locked --compression-level 9 --out dist
          rust-toolchain: stable
          manylinux: "2_28"
          # The image's own protoc is too old for Lance's build.
          before-script-linux: |
            arch=$(uname -m | sed s/aarch64/aarch_64/)
            curl -sSfL -o /tmp/protoc.zip \
              "https://github.com/protocolbuffers/protobuf/releases/download/v29.3/protoc-29.3-linux-$arch.zip"
            unzip -q /tmp/protoc.zip -d /usr/local
      - name: Try the wheel
        run: |
          python -m pip install dist/*.whl
          sieve dedup data/sample.parquet --tau 0.8
          python -c "import datafusion_sieve as sieve; assert sieve.dedup('data/sample.parquet', 0.8).summary['dropped']"
      - uses: actions/upload-artifact@v4
        with:
          name: wheel-${{ matrix.runner }}
          path: dist/*.whl
