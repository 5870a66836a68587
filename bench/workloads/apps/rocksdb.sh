#!/bin/sh
# Runs RocksDB's db_bench in a fresh database, and prints what must not vary: the keys found, and a checksum of the data.
#
#   rocksdb.sh DIRECTORY THREADS KEYS READS
set -eu
database=$1/rocksdb
trap 'rm -rf "$database"' EXIT
mkdir -p "$database"

# Each thread writes the same value under a key, so their order does not matter. It all fits in one memtable.
db_bench --db="$database/data" --threads="$2" --num="$3" --reads="$4" --seed=1 \
  --benchmarks=fillseq,seekrandom --batch_size=20 --value_size=200 \
  --disable_wal --sync=false --compression_type=none --progress_reports=false >"$database/report"
grep -o '([0-9]* of [0-9]* found)' "$database/report"
ldb --db="$database/data" scan --hex >"$database/contents"
cksum <"$database/contents"
