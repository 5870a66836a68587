// The real programs that allocate on several threads at once.

import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { findProgram } from '../../lib/allocators/interception.js';
import type { Workload } from '../../lib/measure/workload.js';
import { packageRoot } from '../../lib/paths.js';
import { formatNumber } from '../../lib/units.js';
import { needing } from './tools.js';

/** The same on every machine, so that the work is too. */
const THREADS = 4;

type Program = Pick<Workload, 'name' | 'description' | 'command' | 'sitsOut'>;

export function rocksdb(scratch: string, keys: number, seeks: number): Program {
  const script = join(packageRoot, 'bench/workloads/apps/rocksdb.sh');
  return {
    name: 'rocksdb',
    description: `${THREADS} threads each write ${formatNumber(keys)} keys to a memtable and seek ${formatNumber(seeks)}, in db_bench`,
    command: ['/bin/sh', script, scratch, ...[THREADS, keys, seeks].map(String)],
    ...needing('db_bench', 'ldb'),
  };
}

export function scanDeps(scratch: string, units: number): Program {
  const file = join(packageRoot, 'bench/workloads/pools/objects.cpp');
  // The scanner finds the compiler's own headers by this path.
  const compiler = findProgram('clang-19') ?? 'clang-19';
  const commands = Array.from({ length: units }, (_, unit) => ({
    directory: scratch,
    file,
    arguments: [compiler, '-x', 'c++', '-std=c++20', '-c', file, '-o', `${unit}.o`],
  }));
  const database = join(scratch, 'compile_commands.json');
  writeFileSync(database, JSON.stringify(commands));
  return {
    name: 'clang-scan-deps',
    description: `${THREADS} threads find the headers of ${formatNumber(units)} C++ compilations`,
    // Only this format has an order that does not depend on the threads'.
    command: [
      'clang-scan-deps-19',
      `-compilation-database=${database}`,
      '-format=experimental-full',
      '-j',
      String(THREADS),
    ],
    ...needing('clang-scan-deps-19', 'clang-19'),
  };
}
