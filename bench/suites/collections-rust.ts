// The part of the collections suite that is in Rust, with each allocator linked in.

import { statSync } from 'node:fs';
import { join } from 'node:path';
import { findProgram } from '../../lib/allocators/interception.js';
import { buildOnDemand } from '../../lib/build-on-demand.js';
import { inProcess, peerInProcess, type Scale, scaler } from '../../lib/measure/bench.js';
import { type Figure, ofThose } from '../../lib/measure/figures.js';
import { type Goal, target } from '../../lib/measure/targets.js';
import type { OwnBuild, Workload } from '../../lib/measure/workload.js';
import { builtFile, packageRoot } from '../../lib/paths.js';
import { formatNumber } from '../../lib/units.js';
import { toolVersion } from './peer-versions.js';
import { needing } from './tools.js';

const [SYSTEM, ANVIL, BRUG] = ['rust-system', 'rust-anvil', 'rust-brug'];

/** Name, program and Brug's mode. */
const CONTENDERS: [string, string, string?][] = [
  [SYSTEM, 'system'],
  [ANVIL, 'anvil'],
  [BRUG, 'brug'],
  ['rust-brug-template', 'brug', 'template'],
  ['rust-brug-auto', 'brug', 'auto'],
];

/** Name, count and bytes an item at full scale, and what the items are. */
const COLLECTIONS: [string, number, number, string][] = [
  ['vec-integers', 50_000_000, 12, 'integers in a Vec'],
  ['vec-pages', 50_000, 12_288, 'pages of 4 KiB in a Vec'],
  ['vec-deque', 10_000_000, 32, 'integers in a VecDeque'],
  ['linked-list', 3_000_000, 32, 'integers in a LinkedList'],
  ['hash-map', 1_000_000, 64, 'keys in a HashMap'],
  ['btree-map', 1_000_000, 64, 'keys in a BTreeMap'],
  ['hash-set', 1_000_000, 64, 'keys in a HashSet'],
  ['btree-set', 1_000_000, 64, 'keys in a BTreeSet'],
  ['binary-heap', 8_000_000, 32, 'integers in a BinaryHeap'],
];

function build(): Promise<string> {
  const manifest = join(packageRoot, 'bench/workloads/rust/Cargo.toml');
  // The first command names what the sources do not show, so that a change in either builds it again.
  const builtFrom = [toolVersion('cargo'), String(statSync(builtFile('libheapsmith-rust.a')).mtimeMs)];
  return buildOnDemand({
    name: 'rust-collections',
    sources: ['bench/workloads/rust/src', 'crate/src'],
    commands: [
      ['true', ...builtFrom],
      [
        'cargo',
        'build',
        '--release',
        '--quiet',
        '--offline',
        '--locked',
        '--target-dir',
        '.',
        '--manifest-path',
        manifest,
      ],
    ],
  });
}

/** Builds them if one of the `wanted` workloads is in Rust, as by default. */
export async function rustBuilds(wanted: readonly string[] | undefined): Promise<OwnBuild[]> {
  const needed =
    findProgram('cargo') && (!Array.isArray(wanted) || wanted.some((name) => /^\s*rust-/i.test(name)));
  const built = needed ? await build().catch((error: Error) => error) : '';
  return CONTENDERS.map(([name, program, mode]): OwnBuild => {
    const allocator = name === SYSTEM ? peerInProcess(name, `Rust ${toolVersion('rustc')}`) : inProcess(name);
    if (built instanceof Error) return { allocator, missing: built.message };
    return {
      allocator,
      library: null,
      variables: mode ? { BRUG_ALLOC: mode, GLIBC_TUNABLES: 'glibc.rtld.optional_static_tls=4096' } : {},
      adapt: ([, ...words]) => [join(built, 'release', program), ...words],
    };
  });
}

export function rustWorkloads(scale: Scale): Workload[] {
  return COLLECTIONS.map(([name, fullCount, itemBytes, items]) => {
    const count = Math.round(scaler(scale)(0.002, 0.2, 1) * fullCount);
    return {
      name: `rust-${name}`,
      group: 'Rust',
      description: `${formatNumber(count)} ${items}, built and dropped twice`,
      command: ['cargo', name, String(count)],
      memoryBytes: count * itemBytes,
      baseline: SYSTEM,
      appliesTo: (allocator) => CONTENDERS.some(([each]) => each === allocator.name),
      ...needing('cargo'),
    };
  });
}

function speed(time: Figure, collection: string, allocator: string): number {
  return time(`rust-${collection}`, SYSTEM) / time(`rust-${collection}`, allocator);
}

export const RUST_GOALS: readonly Goal[] = [
  ...['integers', 'pages'].map((items) =>
    target(`Rust, a Vec of ${items}: speed on Anvil or Brug against System`, 'at least', 3, ({ time }) =>
      ofThose(
        Math.max,
        [ANVIL, BRUG].map((allocator) => speed(time, `vec-${items}`, allocator)),
      ),
    ),
  ),
  target('Rust: speed on Anvil against System, worst case', 'at least', 1, ({ time }) =>
    COLLECTIONS.map(([name]) => speed(time, name, ANVIL)),
  ),
];
