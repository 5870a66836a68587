// `LABEL=PATH`: a library under a short name.

import { existsSync } from 'node:fs';
import { resolve } from 'node:path';
import { invalid, UsageError } from '../errors.js';
import { catalogue } from './catalogue.js';

export interface Labelled {
  label: string;
  /** Absolute. */
  path: string;
}

const LABEL = /^[\p{L}\p{N}][\p{L}\p{N}._+-]{0,39}$/u;

/** Undefined for anything else, such as a path that has an `=` in it. Throws if either half is wrong. */
export function parseLabelled(entry: unknown): Labelled | undefined {
  const [, label, path] = (typeof entry === 'string' && /^([^=/]*)=(.*)$/s.exec(entry)) || [];
  if (label === undefined || path === undefined || existsSync(String(entry))) return undefined;
  checkLabel(label);
  if (!path) throw invalid('allocator', 'LABEL=PATH, with the path of a library', entry);
  return { label, path: resolve(path) };
}

export function checkLabel(label: string): void {
  if (!LABEL.test(label))
    throw invalid('label', 'a letter or digit, then up to 39 more of those or of . _ + -', label);
  if (catalogue.some(({ name }) => name === label.toLowerCase()) && !yields(label))
    throw taken(label, 'an allocator of the catalogue');
}

function yields(label: string): boolean {
  return catalogue.some(({ name, yieldsToLabel }) => yieldsToLabel && name === label.toLowerCase());
}

/** The usual contenders, less any whose place one of the user's takes. */
export function givingWayTo<Entry extends string | { name: string }>(
  labelled: readonly { name: string }[],
  usual: readonly Entry[],
): Entry[] {
  const labels = labelled.map(({ name }) => name.toLowerCase()).filter(yields);
  return usual.filter((entry) => !labels.includes(typeof entry === 'string' ? entry : entry.name));
}

function taken(label: string, owner: string): UsageError {
  return new UsageError(`the label ${label} is also the name of ${owner}; choose another`);
}

/** Refuses a label that a suite's `own` contenders, or anything else in the list, have in any letter case. */
export function checkLabels(
  entries: readonly (string | { name: string })[],
  own: readonly string[] = [],
): void {
  const named = entries.map((entry) => {
    const labelled = parseLabelled(entry);
    return {
      name: labelled?.label ?? String(typeof entry === 'string' ? entry : entry?.name),
      path: labelled?.path,
    };
  });
  for (const { name, path } of named.filter((each) => each.path !== undefined)) {
    const alike = (other: string): boolean => other.toLowerCase() === name.toLowerCase();
    if (own.some(alike) && !yields(name)) throw taken(name, 'a contender that comes with this command');
    if (named.some((other) => alike(other.name) && (other.path !== path || other.name !== name)))
      throw taken(name, 'another allocator in the list');
  }
}
