import { join } from 'node:path';
import { geometricMean } from 'simple-statistics';
import { type Allocator, namesOfKind } from '../../lib/allocators/catalogue.js';
import { inScratch } from '../../lib/files.js';
import {
  type BenchOptions,
  inProcess,
  peerInProcess,
  type Scale,
  scaleOf,
  scaler,
} from '../../lib/measure/bench.js';
import { type Figure, type Figures, ofThose } from '../../lib/measure/figures.js';
import type { Measurement, Target } from '../../lib/measure/result.js';
import { measure } from '../../lib/measure/runner.js';
import { judge, target } from '../../lib/measure/targets.js';
import type { Variant, Workload } from '../../lib/measure/workload.js';
import { builtFile, packageRoot } from '../../lib/paths.js';
import { formatNumber, formatSize, MiB } from '../../lib/units.js';
import { peersOf } from './anvil-targets.js';
import { ARROW_GOALS, arrowWays, arrowWorkloads } from './collections-arrow.js';
import { RUST_GOALS, rustBuilds, rustWorkloads } from './collections-rust.js';

const STOCK = namesOfKind('stock');
const SINGLE = [...STOCK, 'mremap'];
const NODE_PEERS = ['Buffer.concat', 'doubling', 'resizable-ArrayBuffer'];
const TRAINED = 'brug-auto-trained';
const GROUP = 'data structures';

/** Name, count and bytes an item at full scale, and what the items are. */
const STRUCTURES: [string, number, number, string][] = [
  ['vector-integers', 50_000_000, 12, 'integers in a C array that doubles by realloc'],
  ['vector-pages', 50_000, 12_288, 'pages of 4 KiB in such an array'],
  ['deque', 10_000_000, 10, 'integers in a std::deque'],
  ['list', 3_000_000, 32, 'integers in a std::list'],
  ['hash-map', 1_000_000, 64, 'keys in a std::unordered_map'],
  ['hash-set', 1_000_000, 64, 'keys in a std::unordered_set'],
  ['ordered-map', 500_000, 64, 'keys in a std::map'],
  ['ordered-set', 500_000, 64, 'keys in a std::set'],
  ['binary-heap', 8_000_000, 32, 'integers in a std::priority_queue'],
  ['mixed-growth', 50_000, 12_288, 'pages in one array, and four short arrays for each page'],
];

function workloads(scale: Scale, profiles: string, nodeBytes: number): Workload[] {
  const share = scaler(scale)(0.002, 0.2, 1);
  const structures = STRUCTURES.map(([name, fullCount, itemBytes, items]): Workload => {
    const count = Math.round(share * fullCount);
    const arrays = /^(vector|binary)/.test(name);
    return {
      name,
      group: GROUP,
      description: `${formatNumber(count)} ${items}, built and destroyed twice`,
      command: [builtFile('workload-collections'), name, String(count)],
      harness: true,
      memoryBytes: count * itemBytes,
      training: {
        allocator: TRAINED,
        runs: scaler(scale)(1, 2, 3),
        variables: { BRUG_PROFILE: join(profiles, name) },
      },
      appliesTo: ({ kind }) => kind !== 'in-process',
      sitsOut: ({ name: allocator }) =>
        allocator.endsWith('mremap') && !arrays ? 'it spends a page on each small block' : undefined,
    };
  });
  const node = (name: string, bytes: number, description: string, ways: string[]): Workload => ({
    name,
    group: 'Node',
    description,
    command: [process.execPath, join(packageRoot, 'dist/bench/workloads/node-buffers.js'), String(bytes)],
    memoryBytes: 2.25 * bytes,
    baseline: 'Buffer.concat',
    appliesTo: (allocator: Allocator) => ways.includes(allocator.name),
  });
  return [
    ...structures,
    ...rustWorkloads(scale),
    ...arrowWorkloads(scale),
    node('node-buffers', nodeBytes, `gather ${formatSize(nodeBytes)} that arrives in pieces of 64 KiB`, [
      ...NODE_PEERS,
      'GrowableBuffer',
    ]),
    node('node-alone', 0, "gather nothing, to show Node's own time and size", ['Buffer.concat']),
  ];
}

function collectionsTargets(measurement: Measurement): Target[] {
  const best = (time: Figure, workload: string, allocators: string[]): number =>
    ofThose(
      Math.min,
      allocators.map((allocator) => time(workload, allocator)),
    );
  const structures = measurement.workloads.filter(({ group }) => group === GROUP).map(({ name }) => name);
  const worst =
    (allocator: string, peers = SINGLE) =>
    ({ time }: Figures): number[] =>
      structures.flatMap((name) => peers.map((peer) => time(name, allocator) / time(name, peer)));
  const peers = peersOf(measurement).filter((name) => !name.startsWith('brug-'));
  const { hugePages, nodeBufferSize } = measurement.settings;
  return judge(measurement, [
    target(
      'auto, trained: time against the best single allocator, worst case',
      'at most',
      1.05,
      worst(TRAINED),
    ),
    target(
      'auto, cold: time against the best single allocator, worst case',
      'at most',
      1.15,
      worst('brug-auto'),
    ),
    ...(peers.some((name) => !SINGLE.includes(name))
      ? [
          target(
            'auto, trained: time against the best of all peers, worst case',
            'at most',
            1.05,
            worst(TRAINED, peers),
          ),
          target(
            'auto, cold: time against the best of all peers, worst case',
            'at most',
            1.15,
            worst('brug-auto', peers),
          ),
        ]
      : []),
    target('auto, cold: speed against plain Brug, geometric mean', 'at least', 1.2, ({ time }) =>
      ofThose(
        (...ratios) => geometricMean(ratios),
        structures.map((name) => time(name, 'brug') / time(name, 'brug-auto')),
      ),
    ),
    target(
      'mixed-growth: speed of template or auto against the best single allocator',
      'at least',
      1,
      ({ time }) =>
        best(time, 'mixed-growth', SINGLE) /
        best(time, 'mixed-growth', ['brug-template', 'brug-auto', TRAINED]),
    ),
    ...RUST_GOALS,
    ...ARROW_GOALS,
    target(
      'GrowableBuffer: speed against the best other way',
      'at least',
      hugePages === false ? 1 : 2,
      ({ time }) =>
        NODE_PEERS.map((way) => time('node-buffers', way) / time('node-buffers', 'GrowableBuffer')),
    ),
    target(
      "GrowableBuffer: peak RSS against the data and Node's own",
      'at most',
      1.1,
      ({ memory }) =>
        memory('node-buffers', 'GrowableBuffer') /
        (Number(nodeBufferSize) + memory('node-alone', 'Buffer.concat')),
    ),
  ]);
}

/** Measures the Brug paper's data structures under every mode and in Rust, its Arrow columns, and ways to gather bytes in Node. */
export async function benchCollections(options: BenchOptions = {}): Promise<Measurement> {
  const scale = scaleOf(options);
  const modes: Variant[] = SINGLE.map((mode) => ({
    name: `brug-${mode}`,
    allocator: 'brug',
    variables: { BRUG_ALLOC: mode },
  }));
  const variants = [...modes, { name: TRAINED, allocator: 'brug-auto', variables: {} }];
  const ways = [
    ...NODE_PEERS.map((name) => peerInProcess(name, `Node ${process.versions.node}`)),
    inProcess('GrowableBuffer'),
    ...arrowWays(),
  ];
  const ownBuilds = await rustBuilds(options.workloads);
  const nodeBufferSize = scaler(scale)(16, 256, 1024) * MiB;
  return inScratch((profiles) =>
    measure(
      {
        name: 'collections',
        workloads: workloads(scale, profiles, nodeBufferSize),
        allocators: [
          ...SINGLE,
          ...namesOfKind('current'),
          ...modes.map(({ name }) => name),
          'brug',
          'brug-template',
          'brug-auto',
          TRAINED,
          ...ownBuilds.map(({ allocator }) => allocator.name),
          ...ways.map(({ name }) => name),
        ],
        ownAllocators: [...variants, ...ways],
        ownBuilds,
        runs: scaler(scale)(4, 4, 5),
        settings: { scale, nodeBufferSize },
        targets: collectionsTargets,
      },
      options,
    ),
  );
}
