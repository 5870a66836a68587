// Who takes part in a comparison.

import { catalogue, isBrug } from '../allocators/catalogue.js';
import { findBase } from '../allocators/environment.js';
import { checkLabel, checkLabels, givingWayTo } from '../allocators/labels.js';
import { findAllocator } from '../allocators/locate.js';
import { invalid, UsageError } from '../errors.js';
import { isVariant } from '../measure/entrants.js';
import { isMemoryGoal } from '../measure/metrics.js';
import type { Goal } from '../measure/result.js';
import type { Variant } from '../measure/workload.js';
import { listOf } from '../options.js';

export const DEFAULT = 'glibc';

const VARIABLE = /^[A-Za-z_]\w*$/;

/** Those that one would deploy. */
function usualFor(goal: Goal): string[] {
  const kinds = [
    'stock',
    'current',
    'huge-pages',
    'general',
    'pools',
    ...(isMemoryGoal(goal) ? ['lean'] : []),
  ];
  return catalogue
    .filter(({ name, kind }) => kinds.includes(kind) || name === 'brug')
    .map(({ name }) => name);
}

/** From `LABEL=ALLOCATOR,KEY=value,…`. A comma stays in a value unless a `KEY=` follows it. */
export function parseVariant(text: string): Variant {
  const [head = '', ...assignments] = text.replace(/,\s*$/, '').split(/,\s*(?=[A-Za-z_]\w*=)/);
  const [, name, allocator] = /^([^=]*)=([^=,]+)$/s.exec(head) ?? [];
  if (name === undefined || allocator === undefined)
    throw invalid('variant', 'LABEL=ALLOCATOR,KEY=value, such as two=glibc,MALLOC_ARENA_MAX=2', text);
  const { base, ...variables } = Object.fromEntries(
    assignments.map((assignment) => assignment.split(/=(.*)/s, 2) as [string, string]),
  );
  return { name: name.trim(), allocator: allocator.trim(), base, variables };
}

export function variantsOf(entries: readonly (string | Variant)[] = []): Variant[] {
  if (!Array.isArray(entries)) throw invalid('variants', 'a list', entries);
  const variants = entries.map(checkedVariant);
  const twice = variants.find(({ name }, index) => variants.findIndex((each) => each.name === name) < index);
  if (twice) throw new UsageError(`two variants have the label ${twice.name}; give each its own`);
  return variants;
}

function checkedVariant(entry: string | Variant): Variant {
  const variant = typeof entry === 'string' ? parseVariant(entry) : entry;
  if (!isVariant(variant))
    throw invalid(
      'variant',
      'LABEL=ALLOCATOR,KEY=value, or { name, allocator, variables } with strings',
      JSON.stringify(entry),
    );
  checkLabel(variant.name);
  const { library } = findAllocator(variant.allocator);
  for (const key of Object.keys(variant.variables)) {
    if (!VARIABLE.test(key)) throw invalid('variant', 'names of variables', key);
    if (key === 'LD_PRELOAD')
      throw new UsageError(
        `the variant ${variant.name} sets LD_PRELOAD; give the library as ${variant.name}=PATH`,
      );
  }
  return library.from === 'path' ? { ...variant, allocator: library.path } : variant;
}

export interface ContenderOptions {
  allocators?: readonly (string | Variant)[] | undefined;
  /** More contenders: `LABEL=ALLOCATOR,KEY=value,…`, or the same as objects. */
  variants?: readonly (string | Variant)[] | undefined;
  base?: string | undefined;
}

/** A second copy of an allocator is a contender of its own, which shows the noise. */
export function contendersOf(options: ContenderOptions, goal: Goal, { needsRival = true } = {}): Variant[] {
  const variants = variantsOf(options.variants);
  const { allocators = givingWayTo(variants, usualFor(goal)), base } = options;
  const entries = [...listOf('allocators', allocators), ...variants];
  checkLabels(entries);
  const under = base === undefined ? undefined : findBase(base, findAllocator('customnew'));
  const seen: string[] = [];
  const added =
    needsRival && allocators.length === 1 && !(variants.length > 0 && allocators[0] === DEFAULT)
      ? [DEFAULT]
      : [];
  return [...added, ...entries].map((each: string | Variant): Variant => {
    const allocator = findAllocator(typeof each === 'string' ? each : each?.allocator);
    const variant =
      typeof each === 'string' ? { name: allocator.name, allocator: each, variables: {} } : each;
    const copies = seen.filter((name) => name === variant.name).length;
    seen.push(variant.name);
    return {
      ...variant,
      name: copies > 0 ? `${variant.name}#${copies + 1}` : variant.name,
      base:
        variant.base ??
        (allocator.takesBase && under && !(isBrug(under) && isBrug(allocator)) ? under.name : undefined),
    };
  });
}
