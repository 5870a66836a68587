import { statSync } from 'node:fs';
import { join, resolve } from 'node:path';
import { asAssignments } from '../allocators/environment.js';
import { checkCommand } from '../allocators/interception.js';
import { HeapsmithError, invalid, messageOf, UsageError } from '../errors.js';
import { whyNotRepeatable } from '../measure/behaviour.js';
import { ALLOCATOR_VARIABLES } from '../measure/launcher.js';
import { checkFigures, type LoadFigure } from '../measure/load-figures.js';
import { GOALS, type Goal, type Measurement } from '../measure/result.js';
import { TIME_LIMIT_SECONDS } from '../measure/run.js';
import { type MeasureOptions, MOST_RUNS } from '../measure/runner.js';
import type { Server, UserCommand, Workload } from '../measure/workload.js';
import { abortSignal, between, callback, flag, text, wholeBetween } from '../options.js';
import { quoted } from '../shell.js';
import * as z from '../zod.js';

/** What `compare` and `tune` both take. */
export interface CommandOptions extends Pick<MeasureOptions, 'onProgress'> {
  /** What the verdict is about; by default `time`. `memory` is the peak, and `load` is the first of `figures`. */
  goal?: Goal | undefined;
  /** Seconds for which what is still running after the work is left alone; by default 5 for `resting-memory`, or else 0. */
  rest?: number | undefined;
  /** A shell command that puts the command, a server, to work. */
  load?: string | undefined;
  /** A shell command that succeeds once the server is ready; by default that is when it listens. */
  ready?: string | undefined;
  /** To be read from what the load prints. */
  figures?: readonly LoadFigure[] | undefined;
  /** Runs that are not measured, before those that are; by default 1. */
  warmup?: number | undefined;
  /** Whole seconds after which a run is killed and its allocator fails; by default 600. */
  timeLimit?: number | undefined;
  /** A shell command that runs, unmeasured, before each run. */
  prepare?: string | undefined;
  /** A file that each run, or its load, gets as stdin; by default none. */
  input?: string | undefined;
  /** Lets stdout differ between allocators, as it does if it holds times or sizes. The exit status must still agree. */
  ignoreOutput?: boolean | undefined;
  /** Kills the run in progress. The result then has the runs so far. */
  signal?: AbortSignal | undefined;
}

const MOST_SECONDS = 7 * 24 * 3600;
const MOST_REST_SECONDS = 3600;

const shellCommand = z
  .string('a shell command')
  .trim()
  .regex(/^[^\0]+$/);

export const COMMAND_OPTIONS = {
  goal: text,
  rest: between(0, MOST_REST_SECONDS, `seconds from 0 to ${MOST_REST_SECONDS}`),
  load: shellCommand,
  ready: shellCommand,
  figures: z.array(z.unknown(), 'a list of { name, pattern, better }'),
  warmup: wholeBetween(0, MOST_RUNS),
  timeLimit: wholeBetween(1, MOST_SECONDS),
  prepare: text,
  input: text,
  ignoreOutput: flag,
  onProgress: callback,
  signal: abortSignal,
};

/** Allocators that give memory back while idle have done so by then. */
const USUAL_REST_SECONDS = 5;
const USUAL_START_SECONDS = 30;

export const NOT_REPEATABLE = 'Give --prepare a command that undoes its work';

/** A user's command, and what is wanted of it. */
export interface Task extends Required<Pick<Measurement, 'settings'>>, Pick<Measurement, 'loadFigures'> {
  goal: Goal;
  workload: Workload & { user: UserCommand; baseline: string };
}

function checkInput(input: string): string {
  try {
    if (!statSync(input).isFile())
      throw new Error('it is not a regular file, so it cannot be read more than once');
    return resolve(input);
  } catch (error) {
    throw invalid('input', `a file (${messageOf(error)})`, input);
  }
}

export function goalOf(text: string): Goal {
  const goal = GOALS.find((each) => each === text.trim().toLowerCase());
  if (!goal) throw invalid('goal', `time or memory, or one of ${GOALS.slice(2).join(', ')}`, text);
  return goal;
}

function serverOf({ load, ready, figures = [], timeLimit }: CommandOptions, goal: Goal): Server | undefined {
  checkFigures(figures);
  if (load === undefined && (ready !== undefined || figures.length > 0 || goal === 'load'))
    throw new UsageError(
      `${goal === 'load' ? '--goal load' : ready === undefined ? '--figure' : '--ready'} is for a server; add --load, with a command that puts it to work`,
    );
  if (goal === 'load' && figures.length === 0)
    throw new UsageError(
      "--goal load needs a figure from the load's output; add one such as --figure 'rps=higher:([0-9.]+) requests per second'",
    );
  return load === undefined
    ? undefined
    : { load, ready, figures, startSeconds: timeLimit ?? USUAL_START_SECONDS };
}

export function taskOf(
  command: readonly string[],
  baseline: string,
  scratch: string,
  options: CommandOptions,
): Task {
  const goal = goalOf(options.goal ?? 'time');
  const {
    rest = goal === 'resting-memory' ? USUAL_REST_SECONDS : 0,
    prepare,
    input,
    ignoreOutput = false,
  } = options;
  const server = serverOf(options, goal);
  checkCommand(command);
  const user = {
    warmups: options.warmup ?? 1,
    timeLimitSeconds: options.timeLimit ?? TIME_LIMIT_SECONDS,
    prepare,
    input: input === undefined || input === '/dev/null' ? undefined : checkInput(input),
    output: join(scratch, 'output'),
    ignoresOutput: ignoreOutput,
    restSeconds: rest,
    server,
    outcomes: [],
  };
  return {
    goal,
    workload: {
      name: 'command',
      group: `against ${baseline}`,
      description: quoted(command),
      command,
      memoryBytes: 0,
      baseline,
      user,
    },
    ...(server?.figures.length && {
      loadFigures: server.figures.map(({ name, better }) => ({ name, better })),
    }),
    settings: {
      goal,
      ...(rest > 0 && { rest }),
      ...(server && { load: server.load }),
      ...(server?.ready && { ready: server.ready }),
      ...(prepare && { prepare }),
      ...(ignoreOutput && { ignoreOutput }),
    },
  };
}

/** Throws if the command does not run under the baseline. */
export function requireBaseline(
  { results }: Measurement,
  { workload }: Task,
  signal: AbortSignal | undefined,
): void {
  const { user, baseline } = workload;
  const result = results.find(({ allocator }) => allocator === baseline);
  const once = whyNotRepeatable(user, baseline) !== undefined;
  if (!result || result.status === 'ok' || signal?.aborted || (once && result.status === 'skipped')) return;
  const cause = once ? `not repeatable: it worked at first. ${NOT_REPEATABLE}. Then, ` : '';
  if (user.server) throw new HeapsmithError(`${cause}under ${baseline}, ${result.reason}`);
  const remedy = result.reason.includes('time limit')
    ? ', or raise the limit; for a server, give --load'
    : '';
  throw new HeapsmithError(
    `${cause}under ${baseline}, the command gave no result (${result.reason}). Mend that${remedy}`,
  );
}

export function environmentWarnings(): string[] {
  const removed = Object.entries(process.env).filter(
    ([name, value]) => ALLOCATOR_VARIABLES.test(name) && value,
  );
  if (removed.length === 0) return [];
  const { LD_PRELOAD: preloaded, ...variables } = Object.fromEntries(removed);
  const variant = [`mine=${preloaded ?? 'glibc'}`, ...asAssignments(variables)].join(',');
  const [were, them] = removed.length > 1 ? ['were', 'them'] : ['was', 'it'];
  return [
    `${removed.map(([name]) => name).join(', ')} would change what each allocator is, and ${were} removed for the runs; compare takes ${them} as --variant ${quoted([variant])}`,
  ];
}
