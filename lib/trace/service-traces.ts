// Which traces a user means, where that may be more than one.

import { readdirSync, realpathSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { HeapsmithError, invalid, messageOf } from '../errors.js';
import { flag } from '../options.js';
import { byVersion } from '../platform.js';
import * as z from '../zod.js';
import { firstNameOf, tracesStartedBy } from './other-traces.js';
import { headOf } from './trace-head.js';

/** A trace, a folder of them, or a list of those. */
export type Traces = string | readonly string[];

export interface ServiceOptions {
  /** Also the traces of all that each process went on to start. */
  tree?: boolean | undefined;
  /** Only the processes with one of these IDs, or with one of these texts in their command. It implies `tree`. */
  process?: readonly (string | number)[] | undefined;
}

const PROCESSES = 'a list of process IDs, or of parts of commands';

export const SERVICE_OPTIONS = {
  tree: flag,
  process: z.array(z.union([z.string().min(1), z.number()], PROCESSES), PROCESSES).min(1),
};

function kindOf(name: string): 'file' | 'folder' | undefined {
  try {
    const status = statSync(name);
    return status.isDirectory() ? 'folder' : (status.isFile() && 'file') || undefined;
  } catch {
    return undefined;
  }
}

/** A recording replaces the first trace of an earlier one, and leaves those of its children. */
function isCurrentTrace(file: string): boolean {
  const head = kindOf(file) === 'file' ? headOf(file) : undefined;
  const first = head && firstNameOf(file, head);
  const replacement = first && kindOf(first) === 'file' ? headOf(first) : undefined;
  return head !== undefined && head.recording === (replacement ?? head).recording;
}

/** Without those that `record` has set aside, or is still packing. */
function tracesIn(folder: string): string[] {
  let traces: string[];
  try {
    traces = readdirSync(folder)
      .filter((name) => !/^\.|\.packing$|\.(earlier|partial)\b/.test(name))
      .sort(byVersion)
      .map((name) => join(folder, name))
      .filter((file) => isCurrentTrace(file));
  } catch (error) {
    throw new HeapsmithError(`cannot read ${folder}: ${messageOf(error)}`);
  }
  if (traces.length === 0)
    throw new HeapsmithError(`${folder} is a folder with no trace in it; give a trace`);
  return traces;
}

export function namesIn(traces: Traces): readonly string[] {
  const names = [traces].flat();
  if (names.length === 0 || names.some((name) => typeof name !== 'string'))
    throw invalid('trace', 'a file name, or a list of them', traces);
  return names;
}

/** Each once. Undefined where just one trace is meant, by itself. */
export function tracesOfService(traces: Traces, { tree, process }: ServiceOptions): string[] | undefined {
  const names = namesIn(traces);
  const wantsTree = tree || (process !== undefined && names.length === 1);
  if (names.length === 1 && !wantsTree && kindOf(names[0] ?? '') !== 'folder') return undefined;
  const all = names.flatMap((name) => {
    if (kindOf(name) === 'folder') return tracesIn(name);
    return wantsTree && kindOf(name) ? [name, ...tracesStartedBy(name)] : [name];
  });
  return [...new Map(all.map((name) => [kindOf(name) ? realpathSync(name) : name, name])).values()];
}

export function describeTraces(traces: Traces): string {
  const [first = '', ...others] = namesIn(traces);
  return others.length > 0 ? `${first} and ${others.length} more` : first;
}
