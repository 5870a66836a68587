import type { Allocator } from '../allocators/catalogue.js';
import { checkLoadedByMode, environmentOf, findBase } from '../allocators/environment.js';
import { checkLabels } from '../allocators/labels.js';
import { findAllocator, locate } from '../allocators/locate.js';
import { HeapsmithError, invalid, UsageError } from '../errors.js';
import * as z from '../zod.js';
import type { Contender } from './launch.js';
import type { Measurement } from './result.js';
import type { Suite, Variant } from './workload.js';

/** An allocator that was asked for: ready to run, or missing with its remedy. */
export type Entrant = { allocator: Allocator } & (
  | { contender: Contender; version: string }
  | { missing: string }
);

/** As a measurement lists it. */
export function listed(entrant: Entrant): Measurement['allocators'][number] {
  const { name, kind } = entrant.allocator;
  return { name, kind, version: 'version' in entrant ? entrant.version : null };
}

/** Its variables may be in any object, such as `process.env`, which `record` would refuse. */
const variantShape = z.object({
  name: z.string(),
  variables: z
    .custom<object>((value) => typeof value === 'object' && value !== null)
    .transform(Object.values)
    .pipe(z.array(z.string())),
});

export function isVariant(value: unknown): boolean {
  return variantShape.safeParse(value).success;
}

function allocatorOf(variant: Variant): Allocator {
  if (!isVariant(variant)) {
    throw invalid(
      'allocator',
      'a name, or { name, allocator, variables } with strings',
      JSON.stringify(variant),
    );
  }
  return { ...findAllocator(variant.allocator), name: variant.name, variables: variant.variables };
}

/** A missing allocator is skipped, but a wrong name or path is the caller's error. */
export function enter(
  wanted: readonly (string | Variant)[],
  suite: Pick<Suite, 'allocators' | 'ownAllocators' | 'ownBuilds'>,
  base: string | undefined,
): Entrant[] {
  const { ownAllocators = [], ownBuilds = [] } = suite;
  const own = [
    ...ownAllocators.map((each) => ('allocator' in each ? allocatorOf(each) : each)),
    ...ownBuilds.map(({ allocator }) => allocator),
  ];
  checkLabels(wanted, [...suite.allocators, ...own.map(({ name }) => name)]);
  const find = (each: string | Variant): Allocator =>
    typeof each === 'string'
      ? (own.find(({ name }) => name.toLowerCase() === each.toLowerCase()) ?? findAllocator(each))
      : allocatorOf(each);
  const bases = new Map(
    wanted.flatMap((each) => (typeof each === 'object' && each?.base ? [[each.name, each.base]] : [])),
  );
  const allocators = new Map(wanted.map(find).map((allocator) => [allocator.name, allocator]));
  return [...allocators.values()].map((allocator) => {
    const build = ownBuilds.find((each) => each.allocator === allocator);
    if (build && 'missing' in build) return build;
    try {
      const { path, version } = locate(allocator);
      if (build)
        return {
          allocator,
          version,
          contender: { variables: build.variables ?? {}, library: build.library, adapt: build.adapt },
        };
      const under = bases.get(allocator.name) ?? (allocator.takesBase ? base : undefined);
      const variables = environmentOf(allocator, { base: under, inherited: {} });
      checkLoadedByMode(variables);
      const over = under ? ` over ${under} ${locate(findBase(under, allocator)).version}` : '';
      return { allocator, version: version + over, contender: { variables, library: path } };
    } catch (error) {
      if (error instanceof UsageError || !(error instanceof HeapsmithError)) throw error;
      return { allocator, missing: error.message };
    }
  });
}
