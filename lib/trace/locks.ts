import { invalid, UsageError } from '../errors.js';
import { between, percentage, text } from '../options.js';
import type { Source } from './source.js';

/** In the order of `LockRule::Kind`. */
const RULES = ['none', 'recorded', 'coarse', 'fine'] as const;

export interface LockOptions {
  /** Which blocks count as locked. */
  locks?: (typeof RULES)[number] | undefined;
  /** `coarse` locks for life a block that lives for this percentage of the trace; by default 50. */
  lockThreshold?: number | undefined;
  /** `fine`: what a block gains on each access to it; by default 1. */
  lockRise?: number | undefined;
  /** `fine`: what it loses on every other event; by default 0.5. */
  lockSink?: number | undefined;
}

const step = between(1e-6, 1e6, 'a number from 0.000001 to 1000000');

export const LOCK_OPTIONS = {
  locks: text,
  lockThreshold: percentage,
  lockRise: step,
  lockSink: step,
};

/** The rule's name, and the engine's arguments for it. A parameter by itself selects its rule. */
export function lockRule(
  options: LockOptions,
  { name, survey }: Source,
  otherwise: (typeof RULES)[number],
): [string, number[]] {
  const { lockThreshold = 50, lockRise = 1, lockSink = 0.5 } = options;
  const fineParameters = options.lockRise !== undefined || options.lockSink !== undefined;
  const implied =
    (options.lockThreshold !== undefined && 'coarse') || (fineParameters && 'fine') || otherwise;
  const rule = RULES.find((each) => each === (options.locks ?? implied).toLowerCase());
  if (!rule) throw invalid('locks', `one of ${RULES.join(', ')}`, options.locks);
  if (rule === 'fine' && survey.accesses === 0)
    throw new UsageError(
      `the fine rule needs accesses, and ${name} has none; record with --accesses, or use --locks coarse`,
    );
  return [rule, [RULES.indexOf(rule), lockThreshold / 100, lockRise, lockSink]];
}
