// A tool on PATH may be too old, lack a part, or be a version manager's shim with nothing behind it.

import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { packageRoot } from '../../lib/paths.js';

const stated = (file, pattern) => pattern.exec(readFileSync(join(packageRoot, file), 'utf8'))[1];
const RUST = stated('crate/Cargo.toml', /rust-version = "(.*)"/);
const CMAKE = stated('CMakeLists.txt', /cmake_minimum_required\(VERSION (.*)\)/);

/** For each such tool: arguments with which it must succeed, and the least version that it may then print. */
export const TRIALS = {
  cargo: { args: ['--version'], least: RUST, with: ['rustc'] },
  rustc: { args: ['--version'], least: RUST },
  rustdoc: { args: ['--version'], least: RUST },
  cmake: { args: ['--version'], least: CMAKE },
  // For GIT_CONFIG_GLOBAL.
  git: { args: ['--version'], least: '2.32' },
  python3: { args: ['--version'], least: '3.8' },
  go: { args: ['tool', '-n', 'pprof'], what: "Go's pprof" },
  chromium: { args: ['--version'], what: 'a chromium that starts' },
  valgrind: { args: ['-q', '--vgdb=no', 'true'], what: 'a valgrind that can run programs here' },
  javac: { args: ['-version'], with: ['java'] },
  heaptrack: { with: ['heaptrack_print'] },
  sqlite3: { args: [':memory:', 'SELECT * FROM generate_series(1, 1)'], what: "sqlite3's generate_series" },
  script: { args: ['-qec', 'true', '/dev/null'], what: "util-linux's script, with a pseudo-terminal" },
  'redis-benchmark': { with: ['redis-server', 'redis-cli'] },
};
