#!/bin/sh
# Runs rustfmt, clippy and rustdoc on the crate and the Rust workload. With --format, rewrites the layout instead.
set -eu
cd "$(dirname "$0")/.."
export CARGO_TARGET_DIR="$PWD/build/cargo" RUSTDOCFLAGS='-D warnings'

for package in crate bench/workloads/rust; do
  manifest="--manifest-path=$package/Cargo.toml"
  if [ "${1:-}" = --format ]; then
    cargo fmt "$manifest"
  else
    cargo fmt "$manifest" -- --check
    cargo clippy "$manifest" --quiet --offline --locked --all-targets -- -D warnings
  fi
done
[ "${1:-}" = --format ] || cargo doc --manifest-path=crate/Cargo.toml --quiet --offline --locked
