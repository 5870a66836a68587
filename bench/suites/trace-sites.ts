// Whether a profile's sites are right: against heaptrack's, and a sample's against the whole trace's.

import { execFile } from 'node:child_process';
import { existsSync, readFileSync, rmSync, statSync } from 'node:fs';
import { promisify } from 'node:util';
import { sum } from 'simple-statistics';
import type { Workload } from '../../lib/measure/workload.js';
import { bareName, isPlumbing, tidied } from '../../lib/trace/names.js';
import { profile } from '../../lib/trace/profile.js';
import type { WholeProfile } from '../../lib/trace/profile-result.js';
import { type RecordOptions, record } from '../../lib/trace/record.js';
import { KiB } from '../../lib/units.js';

export const SAMPLE = '512K';
/** A site is judged where it has more than this share of the bytes. */
const LEAST_SHARE = 0.1;
/** The two tools' figures for a leader may be this far apart, or differ by what a runtime keeps. */
const [MOST_DIFFERENCE, RUNTIME_BYTES] = [0.05, 8 * KiB];

/** A program, as both tools recorded it. */
export interface Recorded {
  name: string;
  trace: string;
  /** Absent where heaptrack is. */
  peerTrace: string | undefined;
}

const run = promisify(execFile);

async function recordWorkload({ command, variables = {} }: Workload, options: RecordOptions): Promise<void> {
  const before = { ...process.env };
  Object.assign(process.env, variables);
  try {
    await record(command, { ...options, stdio: 'ignore', keepSymbols: false });
  } finally {
    for (const name of Object.keys(variables)) delete process.env[name];
    Object.assign(process.env, before);
  }
}

export async function recordBothWays(
  workload: Workload,
  trace: string,
  withPeer: boolean,
): Promise<Recorded> {
  await recordWorkload(workload, { output: trace, stacks: true });
  if (withPeer) {
    const script = 'heaptrack -o "$0" "$@" </dev/null >/dev/null 2>&1';
    await run('sh', ['-c', script, `${trace}-peer`, ...workload.command], {
      env: { ...process.env, ...workload.variables },
    });
  }
  return {
    name: workload.name,
    trace,
    peerTrace: ['zst', 'gz'].map((end) => `${trace}-peer.${end}`).find(existsSync),
  };
}

export function sizeAgainstPeer({ trace, peerTrace }: Recorded): number {
  return peerTrace ? statSync(trace).size / statSync(peerTrace).size : Number.NaN;
}

/** The bytes of each function in collapsed stacks. heaptrack merges what it cannot name, so that goes to its caller. */
function byFunction(collapsed: string, wrappers: readonly string[]): Map<string, number> {
  const bytes = new Map<string, number>();
  const passedOver = new Set(wrappers.map(bareName));
  const isBlamed = (name: string): boolean =>
    !/^$|0x[0-9a-f]+$|unresolved|\?\?/.test(name) && !isPlumbing(name) && !passedOver.has(bareName(name));
  for (const [, stack = '', amount] of collapsed.matchAll(/^(.*) (\d+)$/gm)) {
    const names = stack.split(';').map((frame) => tidied(frame.replace(/ \([^()]*\)$/, '')));
    const name = bareName(names.findLast(isBlamed) ?? '');
    bytes.set(name, (bytes.get(name) ?? 0) + Number(amount));
  }
  return bytes;
}

/** Whether both tools have the same function first, with the same bytes. */
export async function leadersAgree(
  { trace, peerTrace = '' }: Recorded,
  weight: 'leaked' | 'peak',
): Promise<boolean> {
  let collapsed = '';
  const { wrappers } = await profile(trace, {
    weight,
    onStacks: (lines) => {
      collapsed = [...lines].join('');
    },
  });
  const flags = ['--print-flamegraph', `${trace}.folded`, '--flamegraph-cost-type', weight];
  await run('heaptrack_print', ['--file', peerTrace, ...flags], { maxBuffer: 2 ** 28 });
  const both = [collapsed, readFileSync(`${trace}.folded`, 'utf8')].map((text) => byFunction(text, wrappers));
  rmSync(`${trace}.folded`);
  return both.every((bytes, side) => {
    const [[leader, amount] = ['', 0]] = [...bytes].sort(([, a], [, b]) => b - a);
    return (
      Math.abs(amount - (both[1 - side]?.get(leader) ?? 0)) <=
      Math.max(MOST_DIFFERENCE * amount, RUNTIME_BYTES)
    );
  });
}

function bytesBySite(profiles: readonly WholeProfile[]): Map<string, number> {
  const bytes = new Map<string, number>();
  for (const site of profiles.flatMap(({ sites }) => sites)) {
    const key = `${site.function} ${site.location}`;
    bytes.set(key, (bytes.get(key) ?? 0) + site.bytes);
  }
  return bytes;
}

/**
 * The worst error of a large site's estimate, as a percentage. The program is sampled as often as it takes to allocate
 * `wantedBytes`, up to `mostRuns`, and the estimates are averaged.
 */
export async function samplingError(
  workload: Workload,
  { trace }: Recorded,
  wantedBytes: number,
  mostRuns: number,
): Promise<number> {
  const whole = await profile(trace);
  const runs = Math.min(Math.ceil(wantedBytes / whole.totals.bytesAllocated), mostRuns);
  const samples: WholeProfile[] = [];
  while (samples.length < runs) {
    await recordWorkload(workload, { output: `${trace}-sample`, sample: SAMPLE });
    samples.push(await profile(`${trace}-sample`, { wrappers: whole.wrappers }));
  }
  const [truth, estimates] = [bytesBySite([whole]), bytesBySite(samples)];
  const large = [...truth].filter(([, bytes]) => bytes > LEAST_SHARE * sum([...truth.values()]));
  return Math.max(
    0,
    ...large.map(([site, bytes]) => 100 * Math.abs((estimates.get(site) ?? 0) / runs / bytes - 1)),
  );
}
