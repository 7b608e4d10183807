#!/usr/bin/env bash
# Installs the system packages that a build lacks. With `tests`, `benchmarks` or `neon`, also what those need.
set -euo pipefail

has() { command -v "$1" >/dev/null; }
as_root() { if [ "$(id -u)" = 0 ]; then "$@"; else sudo "$@"; fi; }

if ! has cargo; then
  echo "Rust 1.94 or later is needed; install it from https://rustup.rs" >&2
  exit 1
fi

missing=()
has cc || missing+=(build-essential)
# Lance's build needs protoc and the .proto files that come with it.
if ! has protoc || [ ! -e "$(dirname "$(command -v protoc)")/../include/google/protobuf/any.proto" ]; then
  missing+=(protobuf-compiler libprotobuf-dev)
fi
python3 -c 'import ensurepip' 2>/dev/null || missing+=(python3-venv)
# The report's tests open it in a browser, and are skipped where there is none.
if [ "${1:-}" = tests ] && has apt-get; then
  has "${CHROMIUM:-chromium}" || has chromium-browser || has google-chrome || missing+=(chromium)
fi
if [ "${1:-}" = benchmarks ]; then
  # The workloads are made from Debian packages, so the lists must be fresh too.
  missing+=(time)
fi
if [ "${1:-}" = neon ]; then
  rustup target add aarch64-unknown-linux-gnu
  has qemu-aarch64 || missing+=(qemu-user)
  has aarch64-linux-gnu-gcc || missing+=(gcc-aarch64-linux-gnu libc6-dev-arm64-cross)
fi
[ ${#missing[@]} -gt 0 ] || exit 0

if has apt-get; then
  as_root apt-get update -qq
  as_root env DEBIAN_FRONTEND=noninteractive apt-get install -y -qq "${missing[@]}"
elif has brew; then
  brew install protobuf python
else
  echo "Install the equivalents of these Debian packages, then run this again: ${missing[*]}" >&2
  exit 1
fi
