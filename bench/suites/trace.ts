import { statSync } from 'node:fs';
import { join } from 'node:path';
import { catalogue } from '../../lib/allocators/catalogue.js';
import { findProgram } from '../../lib/allocators/interception.js';
import { inScratch } from '../../lib/files.js';
import { type BenchOptions, inProcess, peerInProcess, scaleOf, scaler } from '../../lib/measure/bench.js';
import type { Figures } from '../../lib/measure/figures.js';
import type { Measurement } from '../../lib/measure/result.js';
import { measure } from '../../lib/measure/runner.js';
import { everyCase, type Goal, judge, target } from '../../lib/measure/targets.js';
import type { OwnBuild, Workload } from '../../lib/measure/workload.js';
import { builtFile, packageRoot } from '../../lib/paths.js';
import { renderReport } from '../../lib/report/views.js';
import { profile } from '../../lib/trace/profile.js';
import { record } from '../../lib/trace/record.js';
import { formatNumber, MiB } from '../../lib/units.js';
import { toolVersion } from './peer-versions.js';
import { COUNTED_PROGRAMS, countBothWays } from './trace-counts.js';
import { PEER_PRINT, realPrograms, SAMPLED } from './trace-programs.js';
import { scriptPrograms } from './trace-scripts.js';

const CLI = [process.execPath, join(packageRoot, 'dist/lib/cli/main.js')];
const RECORDERS = ['record', 'record-stacks', 'heaptrack', 'heaptrack-raw'];
const LIVE_BLOCKS = 4096;

/** A program, and what its trace turned out to hold. */
interface Sample {
  name: string;
  description: string;
  command: string[];
  trace: string;
  events: number;
  bytes: number;
}

async function sample(
  scratch: string,
  name: string,
  description: string,
  command: string[],
): Promise<Sample> {
  const trace = join(scratch, name);
  await record(command, { output: trace, stdio: 'ignore' });
  return {
    name,
    description,
    command,
    trace,
    events: (await profile(trace)).totals.events,
    bytes: statSync(trace).size,
  };
}

function contenders(scratch: string): OwnBuild[] {
  const before = (name: string, ...words: string[]): OwnBuild => ({
    allocator: inProcess(name),
    library: null,
    adapt: (command) => [...words, ...command],
  });
  const output = join(scratch, 'timed');
  const peer = (name: string, obstacle: string | undefined, ...flags: string[]): OwnBuild => {
    const missing = findProgram('heaptrack') ? obstacle : 'heaptrack is not installed; install that package';
    return missing
      ? { allocator: inProcess(name), missing }
      : {
          ...before(name, 'heaptrack', ...flags, '-o', output),
          allocator: peerInProcess(name, toolVersion('heaptrack')),
        };
  };
  const replayed = catalogue.filter(({ pagePerBlock }) => !pagePerBlock).map(({ name }) => name);
  return [
    before('record', ...CLI, 'record', '-o', output, '--'),
    before('record-stacks', ...CLI, 'record', '-o', output, '--stacks', '--'),
    peer('heaptrack', findProgram('heaptrack_gui') && 'it would open heaptrack_gui after each run'),
    // Its faster form leaves the symbols for later, as ours does.
    peer('heaptrack-raw', undefined, '--raw'),
    { ...before('profile'), adapt: ([, trace = '']) => [...CLI, 'profile', trace] },
    {
      ...peer(PEER_PRINT, undefined),
      adapt: ([, , peerTrace = '']) => [PEER_PRINT, '--file', peerTrace, '--print-leaks'],
    },
    ...replayed.map(
      (name): OwnBuild => ({
        ...before(`replay-${name}`),
        adapt: ([, trace = '']) => [
          ...CLI,
          'replay',
          trace,
          '--allocators',
          name,
          '--runs',
          '1',
          '--no-smallest-heap',
        ],
      }),
    ),
  ];
}

function recording({ name, description, command, events }: Sample): Workload {
  return {
    name: `record-${name}`,
    group: 'recording',
    description: `${formatNumber(events)} events: ${description}`,
    command,
    harness: true,
    memoryBytes: 256 * MiB,
    appliesTo: ({ name: contender }) => ['glibc', ...RECORDERS].includes(contender),
  };
}

function reading({ name, description, trace, events }: Sample, contender: RegExp): Workload {
  return {
    name: `read-${name}`,
    group: 'whole commands',
    description: `the trace of ${formatNumber(events)} events: ${description}`,
    command: ['cat', trace],
    outputVaries: true,
    mostRuns: 1,
    memoryBytes: 256 * MiB,
    baseline: 'profile',
    appliesTo: (allocator) => allocator.kind === 'in-process' && contender.test(allocator.name),
  };
}

type Sized = Pick<Sample, 'name' | 'events'>;

export function speedTargets(
  { allocators }: Measurement,
  recorded: Sized[],
  few: Sized[],
  many: Sized[],
): Goal[] {
  // heaptrack's usual form also analyses the trace, which `record` leaves to `profile`.
  const againstPeer =
    (tool: string) =>
    ({ time }: Figures): number[] => {
      const added = (name: string, by: string): number =>
        time(`record-${name}`, by) - time(`record-${name}`, 'glibc');
      return everyCase(recorded.map(({ name }) => added(name, tool) / added(name, 'heaptrack-raw')));
    };
  const slowest =
    (tool: string, read: Sized[]) =>
    ({ time }: Figures): number[] => {
      const forms = allocators.filter(({ name }) => name.startsWith(tool));
      return read.flatMap(({ name, events }) =>
        forms.map((form) => events / time(`read-${name}`, form.name) / 1e6),
      );
    };
  return [
    target(
      'time that recording adds, against heaptrack --raw, worst case',
      'at most',
      0.25,
      againstPeer('record'),
    ),
    target('the same with stacks', 'at most', 0.25, againstPeer('record-stacks')),
    ...['profile', 'replay'].flatMap((tool) =>
      Object.entries({ few, many }).map(([amount, read]) =>
        target(
          `${tool}: events a second with ${amount} live blocks, worst case`,
          'at least',
          10,
          slowest(tool, read),
          ' million',
        ),
      ),
    ),
    target('peak RSS of profile and replay, the long trace against the short', 'at most', 1.1, ({ memory }) =>
      everyCase(
        ['profile', 'replay-glibc'].map((tool) => memory('read-long', tool) / memory('read-churn', tool)),
      ),
    ),
  ];
}

async function countTargets(scratch: string): Promise<Goal[]> {
  const targets: Goal[] = [];
  for (const command of COUNTED_PROGRAMS) {
    const counts = await countBothWays(command, join(scratch, 'counted'));
    if (counts)
      targets.push(
        target(
          `${command[0]}: difference from valgrind's ${formatNumber(counts.valgrind)} allocations`,
          'at most',
          0,
          () => Math.abs(counts.recorded - counts.valgrind),
          '',
        ),
      );
  }
  return targets;
}

/** Measures recording beside heaptrack, and the speed and memory of `profile` and `replay`. */
export async function benchTrace(options: BenchOptions = {}): Promise<Measurement> {
  const scale = scaleOf(options);
  const scaled = scaler(scale);
  const replacing = (calls: number): string[] => [
    builtFile('workload-replace'),
    ...[LIVE_BLOCKS, calls / 2, 8, 256].map(String),
    'touch',
  ];
  const churning = `replace a random one of ${formatNumber(LIVE_BLOCKS)} small blocks`;
  return inScratch(async (scratch) => {
    const churn = await sample(
      scratch,
      'churn',
      churning,
      replacing(scaled(100_000, 10_000_000, 40_000_000)),
    );
    const long = await sample(scratch, 'long', churning, replacing(scaled(200_000, 20_000_000, 100_000_000)));
    const records = String(scaled(20_000, 500_000, 2_000_000));
    const nodes = await sample(scratch, 'nodes', 'lists and maps, all live at once', [
      builtFile('workload-objects'),
      'nodes-32-48',
      records,
    ]);
    const page = Buffer.byteLength(await renderReport(await profile(long.trace), 'html'));
    const counts = await countTargets(scratch);
    const programs = await realPrograms(scale, scratch);
    const scripts = await scriptPrograms(scale, scratch, CLI);
    const ownBuilds = [...contenders(scratch), ...scripts.ownBuilds];
    const few = /^(profile|replay-glibc)$/;
    return measure(
      {
        name: 'trace',
        workloads: [
          recording(churn),
          recording(nodes),
          reading(churn, scale === 'quick' ? few : /^(profile|replay)/),
          reading(long, few),
          reading(nodes, few),
          ...programs.workloads,
          ...scripts.workloads,
        ],
        allocators: ['glibc', SAMPLED, ...ownBuilds.map(({ allocator }) => allocator.name)],
        ownAllocators: [programs.sampled],
        ownBuilds,
        runs: 4,
        settings: { scale },
        targets: (measurement) =>
          judge(measurement, [
            ...speedTargets(measurement, [churn, nodes], [churn, long], [nodes]),
            target(
              'trace size for each event, without stacks',
              'at most',
              8,
              () => Math.max(...[churn, nodes].map(({ bytes, events }) => bytes / events)),
              ' B',
            ),
            ...counts,
            ...programs.goals,
            ...scripts.goals,
            target(
              `the page for ${formatNumber(long.events)} events`,
              'at most',
              10,
              () => page / MiB,
              ' MiB',
            ),
          ]),
      },
      options,
    );
  });
}
