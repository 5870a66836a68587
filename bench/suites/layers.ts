import { geometricMean } from 'simple-statistics';
import { namesOfKind } from '../../lib/allocators/catalogue.js';
import {
  type BenchOptions,
  inProcess,
  peerInProcess,
  type Scale,
  scaleOf,
  scaler,
} from '../../lib/measure/bench.js';
import type { Figure } from '../../lib/measure/figures.js';
import type { Measurement, Target } from '../../lib/measure/result.js';
import { measure } from '../../lib/measure/runner.js';
import { everyCase, type Goal, judge, target } from '../../lib/measure/targets.js';
import type { Workload } from '../../lib/measure/workload.js';
import { builtFile } from '../../lib/paths.js';
import { glibcVersion } from '../../lib/platform.js';
import { formatNumber, formatSize, MiB } from '../../lib/units.js';

// The heaps that are compiled into bench/workloads/layers/main.cpp, by what they can run.
const GENERAL = ['KingsleyHeap', 'flat-kingsley', 'CoalescingKingsleyHeap', 'LeaHeap'];
const STACKS = ['XallocHeap', 'flat-xalloc'];
const OBSTACKS = ['ObstackHeap', 'glibc-obstack'];
const THREADED = ['LockedHeap', 'ThreadHeap', 'PHOThreadHeap'];

const ONE_THREAD = ['small-objects', 'many-objects', 'stack-like', 'phased'];
/** callgrind is about fifty times slower, and its counts need no averaging. */
const COUNTED_AMOUNT = 1_000_000;

function workloads(scale: Scale): Workload[] {
  const scaled = scaler(scale);
  const command = (name: string, amount: number): string[] => [
    builtFile('workload-layers'),
    name,
    String(amount),
  ];
  const workload = (
    name: string,
    heaps: string[],
    amount: number,
    memoryBytes: number,
    description: string,
  ): Workload => ({
    name,
    group: heaps === THREADED ? 'threads' : 'one thread',
    description,
    command: command(name, amount),
    harness: true,
    ...(heaps === OBSTACKS && { baseline: 'glibc-obstack' }),
    memoryBytes,
    appliesTo: (allocator) =>
      allocator.kind === 'in-process' ? heaps.includes(allocator.name) : heaps !== OBSTACKS,
  });
  const counted = (base: Workload, allocators: string[]): Workload => ({
    ...base,
    counted: {
      command: command(base.name, scaled(0.1, 1, 1) * COUNTED_AMOUNT),
      function: '*measured_*',
      under: ({ name }) => allocators.includes(name),
    },
  });

  const count = scaled(500_000, 10_000_000, 20_000_000);
  const times = `${formatNumber(count)} times`;
  const few = count / 4;
  const phase = scaled(1, 16, 32) * MiB;
  const kingsleys = ['KingsleyHeap', 'flat-kingsley'];
  const replacing = 'replace a random one of 4,096 objects of 16 B to 255 B';
  return [
    counted(workload('small-objects', GENERAL, count, 16 * MiB, `${replacing}, ${times}`), kingsleys),
    ...(scale === 'quick'
      ? []
      : [
          workload(
            'many-objects',
            GENERAL,
            few,
            96 * MiB,
            `the same among 262,144 objects, ${formatNumber(few)} times`,
          ),
        ]),
    counted(
      workload(
        'stack-like',
        [...GENERAL, ...STACKS],
        count,
        16 * MiB,
        `push and pop ${formatNumber(count)} objects in bursts, some out of order`,
      ),
      [...kingsleys, ...STACKS],
    ),
    workload(
      'phased',
      GENERAL,
      phase,
      12 * phase,
      `six phases build and free ${formatSize(phase)} of objects, of twice the size each time`,
    ),
    workload(
      'scopes',
      OBSTACKS,
      few,
      16 * MiB,
      `grow ${formatNumber(few)} names and allocate their nodes, in nested scopes on an obstack`,
    ),
    workload('one-thread', THREADED, count, 16 * MiB, `on one worker thread, ${replacing}, ${times}`),
    workload('two-threads', THREADED, count, 16 * MiB, 'the same work split between two threads'),
    workload(
      'cross-thread',
      THREADED,
      count / 10,
      26 * count,
      `one thread allocates ${formatNumber(count / 10)} objects and another frees them`,
    ),
  ];
}

export function layersTargets(measurement: Measurement): Target[] {
  const ratios = (figure: Figure, names: string[], top: string, bottom: string): number[] =>
    names.map((name) => figure(name, top) / figure(name, bottom));
  const worst =
    (
      figure: 'time' | 'memory' | 'instructions',
      names: string[],
      top: string,
      bottom: string,
    ): Goal['measure'] =>
    (figures) =>
      everyCase(ratios(figures[figure], names, top, bottom));
  const shipped = (what: string, workloads: string[]): Goal =>
    target(
      `lea, as it ships: time against glibc, ${what}`,
      'at most',
      1.07,
      worst('time', workloads, 'lea', 'glibc'),
    );

  const pho = 'PHOThreadHeap';
  return judge(measurement, [
    target(
      'KingsleyHeap: instructions against flat, worst case',
      'at most',
      1.02,
      worst('instructions', ['small-objects', 'stack-like'], 'KingsleyHeap', 'flat-kingsley'),
    ),
    target(
      'XallocHeap: instructions against flat',
      'at most',
      1.02,
      worst('instructions', ['stack-like'], 'XallocHeap', 'flat-xalloc'),
    ),
    target(
      "ObstackHeap: time against glibc's obstack",
      'at most',
      1,
      worst('time', ['scopes'], 'ObstackHeap', 'glibc-obstack'),
    ),
    target('KingsleyHeap, with no lock: speed against glibc, geometric mean', 'at least', 1.5, ({ time }) =>
      geometricMean(ratios(time, ONE_THREAD, 'glibc', 'KingsleyHeap')),
    ),
    target(
      'LeaHeap, with no lock: time against glibc, worst case',
      'at most',
      1.07,
      worst('time', ONE_THREAD, 'LeaHeap', 'glibc'),
    ),
    shipped('worst case with no second thread', ONE_THREAD),
    shipped('on one worker thread', ['one-thread']),
    shipped('on two threads', ['two-threads']),
    target(
      'LeaHeap: peak RSS against glibc, worst case',
      'at most',
      1.07,
      worst('memory', ONE_THREAD, 'LeaHeap', 'glibc'),
    ),
    target(
      'phased: peak RSS of Kingsley with coalescing against without',
      'at most',
      0.5,
      worst('memory', ['phased'], 'CoalescingKingsleyHeap', 'KingsleyHeap'),
    ),
    target(
      `${pho}: throughput on two threads against one`,
      'at least',
      1.8,
      ({ time }) => time('one-thread', pho) / time('two-threads', pho),
    ),
    target(
      `${pho}: peak RSS when another thread frees, against its own`,
      'at most',
      1.1,
      ({ memory }) => memory('cross-thread', pho) / memory('two-threads', pho),
    ),
  ]);
}

/** Measures composed heaps, called directly and preloaded, beside flat versions and the stock allocators. */
export async function benchLayers(options: BenchOptions = {}): Promise<Measurement> {
  const scale = scaleOf(options);
  const ownAllocators = [...GENERAL, ...STACKS, ...OBSTACKS, ...THREADED].map((name) =>
    name === 'glibc-obstack' ? peerInProcess(name, glibcVersion()) : inProcess(name),
  );
  const preloaded = namesOfKind('stock', 'composed');
  return measure(
    {
      name: 'layers',
      workloads: workloads(scale),
      allocators: [...preloaded, ...ownAllocators.map(({ name }) => name)],
      ownAllocators,
      runs: scaler(scale)(4, 5, 9),
      settings: { scale },
      targets: layersTargets,
    },
    options,
  );
}
