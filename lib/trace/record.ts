import { type StdioOptions, spawn } from 'node:child_process';
import { randomInt } from 'node:crypto';
import { once } from 'node:events';
import { closeSync, constants, createWriteStream, openSync, renameSync, rmSync } from 'node:fs';
import { join, resolve } from 'node:path';
import { pipeline } from 'node:stream/promises';
import { allocatorEnvironment } from '../allocators/environment.js';
import { checkCommand, findProgram, whyNotIntercepted } from '../allocators/interception.js';
import { loadablePath } from '../allocators/loadable-path.js';
import { runTool } from '../build-on-demand.js';
import { HeapsmithError, invalid, messageOf, UsageError } from '../errors.js';
import { inScratch } from '../files.js';
import { amount, anyObject, callback, checkOptions, flag, text } from '../options.js';
import { builtFile } from '../paths.js';
import { GiB, KiB, parseSize } from '../units.js';
import * as z from '../zod.js';
import { replacingTrace } from './earlier-trace.js';
import { runEngine } from './engine.js';
import { type RecordedTrace, RecordedTraces } from './recorded-traces.js';
import { scriptVariables, tidyAfterRuntimes } from './script-runtimes.js';
import { UNRECORDED } from './trace-head.js';

export interface RecordOptions {
  /** The first process's trace. Each further process, and each `exec`, gets this name and its own number. */
  output: string;
  stacks?: boolean | undefined;
  /** Takes about one block, with its stack, for each such number of bytes; a size such as `512K` will do. */
  sample?: number | string | undefined;
  /** Stacks that name the functions of Node, Python 3.12 and later, and the JVM too. */
  scriptFrames?: boolean | undefined;
  /** The most that each trace takes. One that meets this starts over from what is live. */
  maxSize?: number | string | undefined;
  /** The allocator that serves the command, and the one under that, as for `run`; by default the command's own. */
  allocator?: string | undefined;
  base?: string | undefined;
  /** Whether the user's own binaries are copied to the cache, so that stacks keep their names; by default they are. */
  keepSymbols?: boolean | undefined;
  /** Loads and stores too, through valgrind: hundreds of times slower. */
  accesses?: boolean | undefined;
  /** As for `spawn`; by default this process's own. */
  stdio?: StdioOptions | undefined;
  /** Called with the command's process ID, so that signals can be passed on. */
  onStart?: ((pid: number) => void) | undefined;
}

export interface Recording {
  exitCode: number | null;
  signal: NodeJS.Signals | null;
  traces: RecordedTrace[];
  /** Where the recorder was bypassed: each cause, with its remedy. */
  warnings: string[];
  /** The recording failed, so `output` is still the earlier trace. A warning says why. */
  keptEarlier?: boolean;
}

type Exit = Pick<Recording, 'exitCode' | 'signal'>;

/** The recorder's own limits. */
const [MOST_SAMPLE_BYTES, LEAST_BOUND] = [GiB, 64 * KiB];

async function runToEnd(
  [program = '', ...args]: readonly string[],
  env: NodeJS.ProcessEnv,
  options: RecordOptions,
): Promise<Exit> {
  const child = spawn(program, args, { env, stdio: options.stdio ?? 'inherit' });
  if (child.pid) options.onStart?.(child.pid);
  try {
    const [exitCode, signal] = await once(child, 'exit');
    return { exitCode, signal };
  } catch (error) {
    throw new HeapsmithError(`cannot run ${program}: ${messageOf(error)}`);
  }
}

/** lackey's stream runs to gigabytes, so it goes through a named pipe, to be merged as it comes. */
function runUnderLackey(
  command: readonly string[],
  env: NodeJS.ProcessEnv,
  output: string,
  options: RecordOptions,
): Promise<Exit> {
  return inScratch(async (scratch) => {
    const [pipe, merged] = [join(scratch, 'lackey'), `${output}.merging`];
    await runTool(['mkfifo', pipe], scratch);
    const input = openSync(pipe, constants.O_RDONLY | constants.O_NONBLOCK);
    const keptOpen = openSync(pipe, 'w');
    const merging = runEngine(['merge', output, merged], { subject: options.output, input });
    merging.catch(() => {});
    closeSync(input);
    try {
      const lackey = [
        'valgrind',
        '--tool=lackey',
        '--trace-mem=yes',
        '--basic-counts=no',
        '--child-silent-after-fork=yes',
        '--vgdb=no',
      ];
      const exit = await runToEnd(
        [...lackey, `--log-file=${pipe.replaceAll('%', '%%')}`, '--', ...command],
        env,
        options,
      ).finally(() => pipeline(['\nend\n'], createWriteStream('', { fd: keptOpen })).catch(() => {}));
      if (!(await merging).partial) renameSync(merged, output);
      return exit;
    } finally {
      rmSync(merged, { force: true });
    }
  });
}

function warningsOf(traces: RecordedTrace[], leftUnseen: string[]): string[] {
  const bypassed = new Map(
    traces.toReversed().flatMap(({ file, bypass }) => (bypass ? [[bypass, file]] : [])),
  );
  return [
    ...[...bypassed].map(([bypass, file]) => `in ${file}, ${bypass}`),
    ...leftUnseen.map((file) => `the process of ${file} ${UNRECORDED}`),
  ];
}

async function runRecorded(
  command: readonly string[],
  env: NodeJS.ProcessEnv,
  recording: number,
  sample: number,
  options: RecordOptions,
): Promise<Recording> {
  const traces = new RecordedTraces(options.output, recording);
  const hasStacks = options.stacks || options.scriptFrames || sample > 0;
  // Packing would write out each block that a bounded trace has carried over.
  const packs = env.HEAPSMITH_TRACE_MAX_SIZE === '0';
  const since = Date.now();
  let first: number | undefined;
  const onStart = (pid: number): void => {
    first = pid;
    options.onStart?.(pid);
  };
  try {
    if (hasStacks && packs && !options.accesses && sample === 0) traces.follow();
    const exit = await (options.accesses
      ? runUnderLackey(command, env, resolve(options.output), { ...options, onStart })
      : runToEnd(command, env, { ...options, onStart }));
    const settled = await traces.settle();
    const left = exit.signal ? [] : traces.markUnrecorded(settled, first);
    const listed = hasStacks ? await traces.finish(first, packs, options.keepSymbols ?? true) : traces.list();
    const ofScripts = options.scriptFrames ? tidyAfterRuntimes(listed, since) : [];
    return { ...exit, traces: listed, warnings: [...warningsOf(listed, left), ...ofScripts] };
  } finally {
    await traces.stop();
  }
}

/** The option, or else the variable; 0 for none. */
function boundOf({ maxSize, accesses }: RecordOptions): number {
  const [what, value] =
    maxSize === undefined
      ? ['HEAPSMITH_TRACE_MAX_SIZE', process.env.HEAPSMITH_TRACE_MAX_SIZE || 0]
      : ['maxSize', maxSize];
  const bytes = parseSize(what, value);
  if (bytes > 0 && bytes < LEAST_BOUND)
    throw invalid(what, '0 for none, or a size from 64K, such as 100M', value);
  if (bytes > 0 && accesses)
    throw new UsageError('accesses need the whole run; leave --max-size or --accesses out');
  return bytes;
}

/** The recorder comes first, and passes each call on. */
function preloadFor({ allocator, base }: RecordOptions): Record<string, string> {
  const LD_PRELOAD = [loadablePath(builtFile('librecorder.so')), process.env.LD_PRELOAD]
    .filter(Boolean)
    .join(':');
  if (allocator === undefined && base !== undefined)
    throw new UsageError('--base is the allocator under another; give --allocator too');
  const inherited = { ...process.env, LD_PRELOAD };
  return { LD_PRELOAD, ...(allocator !== undefined && allocatorEnvironment(allocator, { base, inherited })) };
}

/** Runs a command and records every allocation of it and of its children. */
export async function record(command: readonly string[], options: RecordOptions): Promise<Recording> {
  checkOptions(options, {
    output: text,
    stacks: flag,
    sample: amount,
    scriptFrames: flag,
    maxSize: amount,
    allocator: text,
    base: text,
    keepSymbols: flag,
    accesses: flag,
    stdio: z.union([text, anyObject], 'the type string or object'),
    onStart: callback,
  });
  if (!options.output?.trim() || options.output === '-' || options.output !== options.output.trimEnd())
    throw invalid('output', 'a file name', options.output);
  const sample = parseSize('sample', options.sample ?? 0);
  if (options.sample !== undefined && (sample < 1 || sample > MOST_SAMPLE_BYTES))
    throw invalid('sample', 'a size from 1 to 1G, such as 512K', options.sample);
  if (sample > 0 && options.accesses)
    throw new UsageError('accesses need every block; leave --sample or --accesses out');
  const obstacle = whyNotIntercepted(checkCommand(command));
  if (obstacle) throw new HeapsmithError(`nothing would be intercepted: ${obstacle}`);
  if (options.accesses && !findProgram('valgrind'))
    throw new HeapsmithError('recording accesses needs valgrind; install that package');
  const recording = randomInt(1, 2 ** 48);
  const env = {
    ...process.env,
    ...preloadFor(options),
    ...(options.scriptFrames && scriptVariables(process.env)),
    HEAPSMITH_TRACE_SCRIPT_FRAMES: options.scriptFrames ? '1' : '0',
    HEAPSMITH_TRACE_MAX_SIZE: String(boundOf(options)),
    HEAPSMITH_TRACE_FILE: resolve(options.output),
    HEAPSMITH_TRACE_RECORDING: String(recording),
    HEAPSMITH_TRACE_SAMPLE: String(sample),
    HEAPSMITH_TRACE_STACKS: options.stacks ? '1' : '0',
    HEAPSMITH_TRACE_ACCESSES: options.accesses ? '1' : '0',
  };
  return replacingTrace(options.output, recording, () =>
    runRecorded(command, env, recording, sample, options),
  );
}
