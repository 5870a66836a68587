// The part of the trace suite that runs real programs: sampling, and traces with stacks beside heaptrack's.

import { join } from 'node:path';
import { geometricMean } from 'simple-statistics';
import { findProgram } from '../../lib/allocators/interception.js';
import { type Scale, scaler } from '../../lib/measure/bench.js';
import { type Figures, ofThose } from '../../lib/measure/figures.js';
import { type Goal, target } from '../../lib/measure/targets.js';
import type { Variant, Workload } from '../../lib/measure/workload.js';
import { builtFile } from '../../lib/paths.js';
import { GiB, MiB } from '../../lib/units.js';
import { appsWorkloads } from './apps-workloads.js';
import {
  leadersAgree,
  type Recorded,
  recordBothWays,
  SAMPLE,
  samplingError,
  sizeAgainstPeer,
} from './trace-sites.js';

export const [SAMPLED, PEER_PRINT] = ['sampled', 'heaptrack_print'];
/** Each is one process, and Debian's builds of them name their functions. */
const COMPARED = ['perl-words', 'sqlite-orders', 'python-modules', 'jq-orders', 'xmllint-orders'];

export interface Programs {
  sampled: Variant;
  workloads: Workload[];
  goals: Goal[];
}

function treeWorkload(depth: number): Workload {
  return {
    name: 'tree',
    group: 'recursion',
    description: `build a binary tree of depth ${depth}`,
    command: [builtFile('workload-tree'), String(depth)],
    memoryBytes: 256 * MiB,
  };
}

function printing({ name, trace, peerTrace = '' }: Recorded): Workload {
  return {
    name: `sites-${name}`,
    group: 'profiles with symbols',
    description: `the call sites of ${name}`,
    command: ['cat', trace, peerTrace],
    outputVaries: true,
    mostRuns: 3,
    memoryBytes: 256 * MiB,
    baseline: 'profile',
    appliesTo: (allocator) => ['profile', PEER_PRINT].includes(allocator.name),
  };
}

export async function realPrograms(scale: Scale, scratch: string): Promise<Programs> {
  const scaled = scaler(scale);
  const all = (await appsWorkloads(scale, scratch)).filter(
    ({ name, command: [program = ''] }) =>
      findProgram(program) && (scale !== 'quick' || name === COMPARED[0]),
  );
  const compared = all.filter(({ name }) => COMPARED.includes(name));
  const withPeer = Boolean(findProgram('heaptrack_print')) && !findProgram('heaptrack_gui');
  const [recorded, errors, disagreements]: [Recorded[], number[], string[]] = [[], [], []];
  for (const workload of [...compared, treeWorkload(scaled(10, 16, 18))]) {
    const both = await recordBothWays(workload, join(scratch, workload.name), withPeer);
    recorded.push(both);
    if (!compared.includes(workload)) continue;
    errors.push(await samplingError(workload, both, 2 * GiB, scaled(1, 8, 64)));
    for (const weight of withPeer ? (['leaked', 'peak'] as const) : [])
      if (!(await leadersAgree(both, weight))) disagreements.push(`${workload.name}, ${weight}`);
  }
  const sizes = recorded.map(sizeAgainstPeer);
  const slowness = ({ time }: Figures): number[] =>
    all.map(({ name }) => time(`sample-${name}`, SAMPLED) / time(`sample-${name}`, 'glibc'));
  const listed = disagreements.length > 0 ? ` (${disagreements.join('; ')})` : '';
  return {
    sampled: {
      name: SAMPLED,
      allocator: builtFile('librecorder.so'),
      variables: { HEAPSMITH_TRACE_FILE: join(scratch, SAMPLED), HEAPSMITH_TRACE_SAMPLE: SAMPLE },
    },
    workloads: [
      ...all.map(
        (workload): Workload => ({
          ...workload,
          name: `sample-${workload.name}`,
          group: 'sampling',
          repeats: scaled(1, 1, 4),
          appliesTo: ({ name }) => ['glibc', SAMPLED].includes(name),
        }),
      ),
      ...recorded.map(printing),
    ],
    goals: [
      target(`--sample ${SAMPLE}: time against none, geometric mean`, 'at most', 1.03, (figures) =>
        ofThose((...ratios) => geometricMean(ratios), slowness(figures)),
      ),
      target('the same, worst case', 'at most', 1.03, slowness),
      target(
        `--sample ${SAMPLE}: error of a site above 10% of the bytes, worst case`,
        'at most',
        20,
        () => ofThose(Math.max, errors),
        '%',
      ),
      ...recorded.map(({ name }, index) =>
        target(
          `trace with stacks: size against heaptrack's file, ${name}`,
          'at most',
          2,
          () => sizes[index] ?? Number.NaN,
        ),
      ),
      target('profile with symbols: time against heaptrack_print, worst case', 'at most', 1, ({ time }) =>
        recorded.map(({ name }) => time(`sites-${name}`, 'profile') / time(`sites-${name}`, PEER_PRINT)),
      ),
      target(
        `leading sites for leaks and the peak that differ from heaptrack's, of ${2 * compared.length}${listed}`,
        'at most',
        0,
        () => (withPeer ? disagreements.length : Number.NaN),
        '',
      ),
    ],
  };
}
