// One run of a server: start it, wait until it is ready, load it, let it rest, and stop it.

import { open } from 'node:fs/promises';
import { constants } from 'node:os';
import { buffer } from 'node:stream/consumers';
import { setTimeout } from 'node:timers/promises';
import { KiB } from '../units.js';
import type { Contender, Run } from './launch.js';
import {
  describeEnding,
  endOf,
  failureOf,
  type Launched,
  type LauncherOptions,
  type LauncherReport,
  RunFailure,
  refusalIn,
  runLauncher,
  runShell,
} from './launcher.js';
import { readFigure } from './load-figures.js';
import { awaitReadiness } from './readiness.js';
import { treeMemory } from './timeline.js';
import type { Server } from './workload.js';

const PORT_TAKEN = /address (is )?(already )?in use|EADDRINUSE/i;
const PORT_REMEDY = 'Stop what holds it, or give the server another';
/** Of each end of a server's output. */
const KEPT_BYTES = 64 * KiB;
const { SIGTERM, SIGKILL } = constants.signals;

async function readEnds(path: string): Promise<string> {
  const file = await open(path);
  try {
    const { size } = await file.stat();
    const part = (start: number): Promise<Buffer> =>
      buffer(file.createReadStream({ start, end: start + KEPT_BYTES - 1, autoClose: false }));
    return `${await part(0)}${await part(Math.max(size - KEPT_BYTES, KEPT_BYTES))}`;
  } finally {
    await file.close();
  }
}

function ending(whose: string, output: string): string {
  const end = endOf(output);
  return end ? `. The ${whose}'s output ends:${end}\n` : `. The ${whose} printed nothing\n`;
}

function failure(...parts: string[]): RunFailure {
  return new RunFailure(parts.join('').replaceAll('\n. ', '\n').trimEnd());
}

function figuresOf(load: Launched, { figures }: Server): Record<string, number> {
  const output = `${load.stdout}\n${load.stderr}`;
  const { timedOut, overfull, signal, exitCode } = load.report;
  if (timedOut || overfull || signal !== 0 || exitCode !== 0)
    throw new RunFailure(`the load ${failureOf({ ...load, stderr: '' })}${ending('load', output)}`);
  return Object.fromEntries(
    figures.map((figure) => {
      const value = readFigure(figure, output);
      if (value !== undefined) return [figure.name, value];
      throw new RunFailure(
        `the pattern of ${figure.name} finds no number in what the load printed${ending('load', output)}`,
      );
    }),
  );
}

/** Why it did not last until it was stopped, or did not stop soundly. */
function deathOf(report: LauncherReport, when: string, output: string): string | undefined {
  if (report.overfull) return 'the server wrote over 1 GiB of output; make it log less';
  const crashed = ![0, SIGTERM, SIGKILL].includes(report.signal);
  if (report.rested && !crashed) return undefined;
  const how = `${report.signal === 0 ? '' : 'was '}${describeEnding(report)}`;
  return when === 'before it was ready' && PORT_TAKEN.test(output)
    ? `the server found its port taken, and ${how}. ${PORT_REMEDY}`
    : `the server died ${when}: it ${how}`;
}

/** The time and the figures are the load's, and the rest is the server's. Rejects with a `RunFailure` if either fails. */
export async function serve(
  command: readonly string[],
  { variables }: Contender,
  server: Server,
  options: LauncherOptions & { output: string },
): Promise<Run> {
  const { input, timeLimitSeconds, restSeconds = 0, ...own } = options;
  const ended = new AbortController();
  const signal = AbortSignal.any([ended.signal, ...(options.signal ? [options.signal] : [])]);
  let launcher = 0;
  const serving = runLauncher(command, variables, {
    ...own,
    sampled: {},
    onServing: (pid) => (launcher = pid),
  });
  const end = (): void => ended.abort();
  serving.then(end, end);

  let when = 'before it was ready';
  const work = async (): Promise<{ load: LauncherReport; figures: Record<string, number> }> => {
    if (launcher === 0) await serving;
    const listening = await awaitReadiness(launcher, server, signal);
    if (!listening && PORT_TAKEN.test(await readEnds(options.output)))
      throw new RunFailure(`the server found its port taken. ${PORT_REMEDY}`);
    when = 'under the load';
    const load = await runShell(server.load, {
      signal,
      input,
      ...(timeLimitSeconds && { timeLimitSeconds }),
    });
    const figures = figuresOf(load, server);
    when = 'after the load';
    await setTimeout(1000 * restSeconds, undefined, { signal });
    server.hasNoSocket = !listening;
    return { load: load.report, figures };
  };
  const [worked] = await Promise.allSettled([work()]);
  if (launcher !== 0 && !ended.signal.aborted) process.kill(launcher, 'SIGUSR1');
  const served = await serving;

  const output = await readEnds(options.output);
  const death = deathOf(served.report, when, output) ?? refusalIn(output);
  if (death) throw failure(death, ending('server', output));
  if (worked.status === 'rejected')
    throw worked.reason instanceof RunFailure
      ? failure(worked.reason.message, ending('server', output))
      : worked.reason;
  const { load, figures } = worked.value;
  server.ignoresSigterm ||= served.report.signal === SIGKILL;
  return {
    ...served.report,
    ...treeMemory(served, load),
    seconds: load.seconds,
    exitCode: 0,
    signal: 0,
    output: '',
    stderr: '',
    harness: undefined,
    figures,
    series: {},
    heapMap: [],
  };
}
