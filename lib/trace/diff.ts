import { HeapsmithError, invalid } from '../errors.js';
import { amount, checkOptions, text } from '../options.js';
import { type Changes, DIFF_FORMAT, DIFF_SCHEMA, type Diff } from './diff-result.js';
import { openSides } from './diff-sides.js';
import { nothingRecorded } from './empty.js';
import { estimateOf, isNoise, pairOf, samplingOf, sumOf, wholeOf } from './estimate.js';
import { checkOf, checkWhole, parseLimit } from './gate.js';
import { BLAME_OPTIONS, type BlameOptions } from './profile.js';
import type { Site, Weighed, Weights, WholeProfile } from './profile-result.js';
import { describeTraces, SERVICE_OPTIONS, type ServiceOptions, type Traces } from './service-traces.js';
import { byWeights, WEIGHTS } from './sites.js';

const MEASURES = {
  leaked: 'leakedBytes',
  peak: 'bytesAtPeak',
  allocations: 'allocations',
  bytes: 'bytes',
} as const;

export interface DiffOptions extends BlameOptions, ServiceOptions {
  /** What ranks the sites, and what `failAbove` limits; by default both `leaked` and `peak`. */
  weight?: keyof typeof MEASURES | undefined;
  /** The most that the total may grow: a size, a count, or a share of the old total such as `10%`. */
  failAbove?: string | number | undefined;
}

function measuresOf(weight: string | undefined): Diff['measures'] {
  if (weight === undefined) return [MEASURES.leaked, MEASURES.peak];
  const found = Object.entries(MEASURES).find(([name]) => name === weight.toLowerCase());
  if (!found) throw invalid('weight', `one of ${Object.keys(MEASURES).join(', ')}`, weight);
  return [found[1]];
}

type Sides = Pick<Diff, 'old' | 'new'>;

const isSampled = (sides: Sides): boolean => sides.old.sampleBytes > 0 || sides.new.sampleBytes > 0;

function changesOf(old: readonly Weighed[], fresh: readonly Weighed[], sides: Sides): Changes {
  const of = (weight: keyof Weights): Changes['bytes'] => {
    const before = sumOf(old.map((each) => estimateOf(each, weight, sides.old)));
    const after = sumOf(fresh.map((each) => estimateOf(each, weight, sides.new)));
    const standardErrors = {
      old: Math.round(Math.sqrt(before.variance)),
      new: Math.round(Math.sqrt(after.variance)),
    };
    return {
      old: before.value,
      new: after.value,
      change: after.value - before.value,
      ...(isSampled(sides) && { standardErrors }),
    };
  };
  return Object.fromEntries(WEIGHTS.map((weight) => [weight, of(weight)])) as Changes;
}

function paired<Item>(
  old: readonly Item[],
  fresh: readonly Item[],
  keyOf: (item: Item) => string,
): [Item[], Item[]][] {
  const pairs = new Map<string, [Item[], Item[]]>();
  for (const [side, items] of [old, fresh].entries())
    for (const item of items) {
      const pair = pairs.get(keyOf(item)) ?? [[], []];
      pair[side]?.push(item);
      pairs.set(keyOf(item), pair);
    }
  return [...pairs.values()];
}

/** Lines move in a rebuild, so a site goes by its function alone. */
function changedSites(
  old: WholeProfile,
  fresh: WholeProfile,
  measures: Diff['measures'],
  sides: Sides,
): Diff['sites'] {
  const pairs = paired(old.sites, fresh.sites, (site) => site.function);
  return pairs
    .map(([before, after]) => {
      const changes = changesOf(before, after, sides);
      const clear = measures.filter(
        (weight) => !isNoise(pairOf(changes, weight, sides), pairs.length * measures.length),
      );
      const [change = 0] = (clear.length > 0 ? clear : measures)
        .map((weight) => changes[weight].change)
        .sort((a, b) => Math.abs(b) - Math.abs(a));
      const noise = isSampled(sides) && { withinNoise: clear.length === 0 };
      const [{ function: name, location, frames }] = (after.length > 0 ? after : before).toSorted(
        byWeights,
      ) as [Site];
      return { function: name, location, change, ...noise, ...changes, frames };
    })
    .filter((site) => WEIGHTS.some((weight) => site[weight].change !== 0))
    .sort((a, b) => b.change - a.change);
}

function changedStacks(old: WholeProfile, fresh: WholeProfile, sides: Sides): Diff['stacks'] {
  const [before = [], after = []] = [old, fresh].map(({ calls }) =>
    calls.stacks.map((stack) => ({
      ...stack,
      functions: stack.frames.map((frame) => calls.frames[frame]?.function ?? ''),
    })),
  );
  return paired(before, after, ({ functions }) => functions.join('\0')).map(([ofOld, ofNew]) => ({
    functions: (ofOld[0] ?? ofNew[0])?.functions ?? [],
    ...changesOf(ofOld, ofNew, sides),
  }));
}

/** Why its sites cannot be set beside another's, if they cannot. */
function lackOf(file: string, { totals, sites, sampleBytes, bypass }: WholeProfile): string[] {
  if (totals.allocations === 0)
    return [nothingRecorded(file, sampleBytes, 'the changes mean nothing', bypass)];
  return sites.length > 0
    ? []
    : [`${file} has no stacks, so only the totals are compared; record it with --stacks`];
}

function sideOf(file: string, whole: WholeProfile): Diff['old'] {
  return { file, command: whole.command, ...samplingOf(whole), ...(whole.snapshot && { isSnapshot: true }) };
}

/** Which sites grew and which shrank between two traces, two services or two stored profiles. */
export async function diff(oldTraces: Traces, newTraces: Traces, options: DiffOptions = {}): Promise<Diff> {
  checkOptions(options, { weight: text, failAbove: amount, ...BLAME_OPTIONS, ...SERVICE_OPTIONS });
  const [oldFile, newFile] = [describeTraces(oldTraces), describeTraces(newTraces)];
  const { weight, failAbove, ...blame } = options;
  const [measures, limit] = [measuresOf(weight), failAbove === undefined ? undefined : parseLimit(failAbove)];
  if (oldFile === '-' && newFile === '-') throw invalid('new', 'a file, since the old one is stdin', newFile);
  const { old, fresh, warnings } = await openSides([oldTraces, newTraces], blame);
  if (limit) {
    checkWhole(oldFile, old);
    checkWhole(newFile, fresh);
  }
  const sides = {
    old: sideOf(oldFile, old),
    new: sideOf(newFile, fresh),
  };
  const bounded = [old, fresh].find(({ droppedSeconds }) => droppedSeconds);
  if (limit && bounded && measures.some((measure) => measure !== MEASURES.leaked))
    throw new HeapsmithError(
      `${bounded.trace} met its bound and lacks the start of its run, so only what is live can be held to a limit; add --weight leaked`,
    );
  const total = changesOf([wholeOf(old)], [wholeOf(fresh)], sides);
  const check = limit && checkOf(limit, { total, measures, ...sides });
  if (check?.passed && old.complete && !fresh.complete)
    throw new HeapsmithError(
      `${newFile} stops before its program's end and ${oldFile} does not, so it cannot pass a limit; let the program finish, or end both runs in the same way`,
    );
  if (check?.passed && check.unclear)
    warnings.push(
      `the sample is too thin to tell whether the growth is within ${check.limit}; record both with ${check.unclear.recordWith}`,
    );
  const lacks = [...new Set([...lackOf(oldFile, old), ...lackOf(newFile, fresh)])];
  return {
    format: DIFF_FORMAT,
    schema: DIFF_SCHEMA,
    ...sides,
    warnings: [...warnings, ...lacks],
    measures,
    total,
    sites: lacks.length > 0 ? [] : changedSites(old, fresh, measures, sides),
    stacks: lacks.length > 0 ? [] : changedStacks(old, fresh, sides),
    ...(check && { check }),
  };
}
