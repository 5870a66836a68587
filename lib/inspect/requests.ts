import { addon } from '../addon.js';
import { HeapsmithError, invalid } from '../errors.js';
import { between, checkOptions, flag } from '../options.js';
import { KiB } from '../units.js';
import * as z from '../zod.js';
import { checkOwn, inspect, runInspector } from './inspector.js';
import {
  type Failure,
  folderOf,
  forEachTarget,
  requireAny,
  statusOf,
  type Target,
  targetsOf,
  withDescendants,
} from './processes.js';
import type { TreeOptions } from './stats.js';

/** Each takes what its variable does. */
export interface AnvilSettings {
  warmMs?: number | string | undefined;
  softLimit?: number | string | undefined;
  hugePages?: boolean | string | undefined;
  sample?: number | string | undefined;
}

export const KEYS = {
  warmMs: 'warm-ms',
  softLimit: 'soft-limit',
  hugePages: 'huge-pages',
  sample: 'sample',
} as const;

export interface RequestOptions extends TreeOptions {
  /** The seconds to wait for each process's answer; by default 1.5. */
  wait?: number | undefined;
}

/** One that is `waiting` takes effect at the process's next allocation. A later one for the same key has `replaced` it. */
export type RequestState = 'done' | 'waiting' | 'refused' | 'replaced';

export interface Answers {
  processes: {
    pid: number;
    /** The key is as on the command line, or `trim`. */
    requests: { key: string; value: string; state: RequestState }[];
    rssBeforeBytes: number;
    rssBytes: number;
  }[];
  /** Those that could not be asked. */
  unread: Failure[];
}

type Pair = [key: string, value: string];

/** The helper thread, where there is one, looks at least once a second. */
const USUAL_WAIT = 1.5;
/** Each only sleeps until its answer comes. */
const AT_ONCE = 32;

const rssOf = (target: Target): number => KiB * Number(statusOf(folderOf(target) ?? '', 'VmRSS') ?? 0);

function askOwn([key, value]: Pair): RequestState {
  checkOwn(addon().askAnvilToChange(key, value));
  return 'done';
}

async function ask(
  pids: number | readonly number[],
  pairs: Pair[],
  options: RequestOptions,
): Promise<Answers> {
  checkOptions(options, { tree: flag, wait: between(0, 3600, 'seconds from 0 to 3600') });
  const waitMs = Math.round(1000 * (options.wait ?? USUAL_WAIT));
  const roots = targetsOf(pids);
  const asked = await forEachTarget(
    options.tree ? withDescendants(roots) : roots,
    AT_ONCE,
    async (target) => {
      const rssBeforeBytes = rssOf(target);
      const states =
        target.pid === process.pid
          ? pairs.map(askOwn)
          : (await inspect(target, ['ask', String(waitMs), ...pairs.flat()], waitMs)).toString().split('\n');
      const requests = pairs.map(([key, value], index) => ({
        key,
        value,
        state: states[index] as RequestState,
      }));
      return { pid: target.pid, requests, rssBeforeBytes, rssBytes: rssOf(target) };
    },
  );
  requireAny(asked);
  return { processes: asked.values, unread: asked.failures };
}

/** By Anvil's own rules, so that a bad value changes nothing, in any process. */
async function checkValues(pairs: Pair[]): Promise<void> {
  const verdict = await runInspector(['check', ...pairs.flat().map((word) => word.replaceAll('\0', '?'))]);
  if (typeof verdict === 'string')
    throw new HeapsmithError(`cannot check the settings (${verdict}). Try again`);
  const [, place, expected = ''] = /^(\d+) (.*)/.exec(verdict.toString()) ?? [];
  const bad = pairs[Number(place)];
  if (bad) throw invalid(bad[0], expected, bad[1]);
}

/** Changes settings of running processes. */
export async function anvilSet(
  pids: number | readonly number[],
  settings: AnvilSettings,
  options: RequestOptions = {},
): Promise<Answers> {
  const value = z.union(
    [z.string().max(1000), z.number(), z.boolean()],
    'a number, a switch or a short text',
  );
  checkOptions(settings, { warmMs: value, softLimit: value, hugePages: value, sample: value });
  const pairs = Object.entries(KEYS).flatMap(([name, key]): Pair[] => {
    const given = settings[name as keyof AnvilSettings];
    return given === undefined ? [] : [[key, String(given)]];
  });
  if (pairs.length === 0) throw invalid('settings', `one or more of ${Object.keys(KEYS).join(', ')}`, 'none');
  await checkValues(pairs);
  return ask(pids, pairs, options);
}

/** Has running processes give their free memory back; by default this one. */
export function anvilTrim(
  pids: number | readonly number[] = process.pid,
  options: RequestOptions = {},
): Promise<Answers> {
  return ask(pids, [['trim', '']], options);
}
