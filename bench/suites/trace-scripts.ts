// The part of the trace suite that records Python with its functions, beside memray.

import { execFile } from 'node:child_process';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { findProgram } from '../../lib/allocators/interception.js';
import { inProcess, peerInProcess, type Scale, scaler } from '../../lib/measure/bench.js';
import { type Goal, target } from '../../lib/measure/targets.js';
import type { OwnBuild, Workload } from '../../lib/measure/workload.js';
import { packageRoot, toolsDirectory } from '../../lib/paths.js';
import { profile } from '../../lib/trace/profile.js';
import { record } from '../../lib/trace/record.js';
import { formatNumber, MiB } from '../../lib/units.js';
import { printedBy } from './peer-versions.js';

const [OURS, PEER] = ['record-scripts', 'memray'];
const MISSING = 'a Python 3.12 with memray is missing; run `sh scripts/tools.sh python` in a clone';

const script = (name: string): string => join(packageRoot, 'bench/workloads/apps', name);
const run = promisify(execFile);

/** One that can name its functions, and has memray. */
export const newPython = (): string | undefined => findProgram(join(toolsDirectory(), 'python/bin/python3'));

async function leadersAgree(
  command: readonly string[],
  peer: readonly string[],
  output: string,
): Promise<boolean> {
  const [python = '', ...words] = command;
  await record(command, { output, scriptFrames: true, stdio: 'ignore', keepSymbols: false });
  await run(python, [...peer, ...words]);
  const { stdout } = await run(python, [script('memray_leader.py'), `${output}.memray`]);
  return (await profile(output)).sites[0]?.function === stdout.trim();
}

export async function scriptPrograms(
  scale: Scale,
  scratch: string,
  heapsmith: readonly string[],
): Promise<{ workloads: Workload[]; ownBuilds: OwnBuild[]; goals: Goal[] }> {
  const python = newPython();
  const output = join(scratch, 'scripts');
  const peer = ['-m', 'memray', 'run', '--native', '--quiet', '--force', '-o', `${output}.memray`];
  const requests = scaler(scale)(2000, 30_000, 100_000);
  const workloadOf = (name: string, description: string, ...words: string[]): Workload => ({
    name: `scripts-${name}`,
    group: 'Python with its functions',
    description,
    command: [python ?? 'python3', ...words],
    variables: { PYTHONHASHSEED: '0' },
    memoryBytes: 256 * MiB,
    appliesTo: (allocator) => ['glibc', OURS, PEER].includes(allocator.name),
    sitsOut: () => (python ? undefined : MISSING),
  });
  const leaking = workloadOf(
    'handlers',
    `${formatNumber(requests)} requests, of which some leak`,
    script('handlers.py'),
    `${requests}`,
  );
  const functions = scaler(scale)(20, 400, 1000);
  const compiling = workloadOf(
    'modules',
    `parse, rewrite and compile ${formatNumber(functions)} functions, on malloc`,
    script('modules.py'),
    `${functions}`,
  );
  const workloads = [
    leaking,
    { ...compiling, variables: { ...compiling.variables, PYTHONMALLOC: 'malloc' } },
  ];
  const agree = python ? await leadersAgree(leaking.command, peer, output) : undefined;
  const version = printedBy([python ?? 'false', '-m', 'memray', '--version'], /(\d+(?:\.\d+)+)/) ?? 'unknown';
  return {
    workloads,
    ownBuilds: [
      {
        allocator: inProcess(OURS),
        library: null,
        adapt: (command) => [...heapsmith, 'record', '-o', output, '--script-frames', '--', ...command],
      },
      {
        allocator: peerInProcess(PEER, version),
        library: null,
        adapt: ([program = '', ...words]) => [program, ...peer, ...words],
      },
    ],
    goals: [
      target(
        '--script-frames: time that it adds, against memray run --native, worst case',
        'at most',
        0.5,
        ({ time }) =>
          workloads.map(
            ({ name }) => (time(name, OURS) - time(name, 'glibc')) / (time(name, PEER) - time(name, 'glibc')),
          ),
      ),
      target(
        "leading functions for leaks that differ from memray's, of 1",
        'at most',
        0,
        () => (agree === undefined ? Number.NaN : Number(!agree)),
        '',
      ),
    ],
  };
}
