// When a server that has been started can take its load.

import { setTimeout } from 'node:timers/promises';
import { failureOf, RunFailure, runShell } from './launcher.js';
import { descendantsOf, listens, ticksOf } from './process-tree.js';
import type { Server } from './workload.js';

/** A server with no socket that uses no processor time for this long has finished starting. */
const QUIET_SECONDS = { alone: 3, afterProbe: 1 };
/** A probe that has passed is believed after this long, whatever the server is doing. */
const MOST_DOUBT_SECONDS = 10;
const [SHORTEST_PAUSE_SECONDS, LONGEST_PAUSE_SECONDS] = [0.005, 0.25];

const now = (): number => performance.now() / 1000;

/** Gives whether `done` came true before the deadline. The pauses grow to a tenth of the wait. */
async function poll(
  done: () => boolean | Promise<boolean>,
  deadline: number,
  signal: AbortSignal,
): Promise<boolean> {
  for (const start = now(); !(await done()); ) {
    if (now() >= deadline) return false;
    const pause = Math.min(Math.max((now() - start) / 10, SHORTEST_PAUSE_SECONDS), LONGEST_PAUSE_SECONDS);
    await setTimeout(1000 * pause, undefined, { signal });
  }
  return true;
}

async function awaitProbe(probe: string, limitSeconds: number, signal: AbortSignal): Promise<void> {
  const deadline = now() + limitSeconds;
  let failure: string | undefined;
  const passes = async (): Promise<boolean> => {
    const launched = await runShell(probe, { signal, timeLimitSeconds: Math.max(deadline - now(), 1) });
    failure = failureOf(launched);
    return failure === undefined;
  };
  if (!(await poll(passes, deadline, signal)))
    throw new RunFailure(
      `the server was never ready: after ${limitSeconds} s, the ready command ${failure}. Mend that, or raise the time limit`,
    );
}

/**
 * Waits for the probe, and then for a socket of the server's own: the probe may have reached another process on the same
 * port, which must not get the load. Gives whether there is such a socket.
 */
export async function awaitReadiness(
  launcher: number,
  server: Server,
  signal: AbortSignal,
): Promise<boolean> {
  const { ready, startSeconds } = server;
  if (ready !== undefined) await awaitProbe(ready, startSeconds, signal);
  const quietSeconds =
    ready === undefined ? QUIET_SECONDS.alone : server.hasNoSocket ? 0 : QUIET_SECONDS.afterProbe;
  let listening = false;
  let last = { ticks: -1, since: now() };
  const hasStarted = (): boolean => {
    const tree = descendantsOf(launcher);
    const ticks = ticksOf(tree);
    if (ticks !== last.ticks || tree.length === 0) last = { ticks, since: now() };
    listening = tree.some(listens);
    return listening || (tree.length > 0 && now() - last.since >= quietSeconds);
  };
  const limitSeconds = ready === undefined ? startSeconds : Math.min(startSeconds, MOST_DOUBT_SECONDS);
  if (!(await poll(hasStarted, now() + limitSeconds, signal)) && ready === undefined)
    throw new RunFailure(
      `the server was never ready: after ${limitSeconds} s it listened on no socket. Give a ready command, or raise the time limit`,
    );
  return listening;
}
