import { statSync } from 'node:fs';
import { HeapsmithError, invalid } from '../errors.js';
import { encodingOf } from '../files.js';
import { amount, checkOptions, text } from '../options.js';
import { readReport } from '../report/stored.js';
import { parseSize } from '../units.js';
import { type Changes, DIFF_FORMAT, DIFF_SCHEMA, type Diff } from './diff-result.js';
import { BLAME_OPTIONS, type BlameOptions, profile } from './profile.js';
import type { Site, Weights, WholeProfile } from './profile-result.js';
import { byWeights, WEIGHTS } from './sites.js';
import { firstBytes } from './source.js';

const MEASURES = {
  leaked: 'leakedBytes',
  peak: 'bytesAtPeak',
  allocations: 'allocations',
  bytes: 'bytes',
} as const;

export interface DiffOptions extends BlameOptions {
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

/** The growth that is allowed from an old total. */
function limitOf(limit: string | number): (old: number) => number {
  const percent = /^\s*(\d+(?:\.\d+)?)\s*%\s*$/.exec(String(limit))?.[1];
  if (percent) return (old) => (old * Number(percent)) / 100;
  try {
    const amount = parseSize('failAbove', limit);
    return () => amount;
  } catch {
    throw invalid('failAbove', 'an amount such as 64K, or a share such as 10%', limit);
  }
}

function isStoredProfile(file: string): boolean {
  try {
    const head = statSync(file).isFile() ? firstBytes(file, 256) : Buffer.alloc(0);
    return /^\s*\{/.test(new TextDecoder(encodingOf(head)).decode(head));
  } catch {
    return false;
  }
}

async function open(file: string, options: BlameOptions): Promise<WholeProfile> {
  if (!isStoredProfile(file)) return profile(file, options);
  const stored = readReport(file);
  if (!('totals' in stored && stored.sites && stored.leaks && stored.calls))
    throw new HeapsmithError(
      `${file} has no call sites; give a trace, or what this release's \`profile --json\` writes`,
    );
  if (options.suppressions?.length)
    throw new HeapsmithError(`${file} is a stored profile, which cannot be suppressed now; give its trace`);
  return stored as WholeProfile;
}

/** Both must blame alike, and a function may have gained its second caller between them. */
async function openBoth(files: readonly string[], options: BlameOptions): Promise<WholeProfile[]> {
  const first = await Promise.all(files.map((file) => open(file, options)));
  const wrappers = [
    ...new Set([...(options.wrappers ?? []), ...first.flatMap((each) => each.wrappers ?? [])]),
  ];
  const isStale = (each: WholeProfile, file: string): boolean =>
    each.calls.frames.some((frame) => wrappers.includes(frame.function)) &&
    statSync(file, { throwIfNoEntry: false })?.isFile() === true;
  return Promise.all(
    first.map((each, index) => {
      const file = files[index] ?? '';
      return isStale(each, file) ? open(file, { ...options, wrappers }) : each;
    }),
  );
}

function changesOf(old: readonly Weights[], fresh: readonly Weights[]): Changes {
  const of = (weight: keyof Weights): Changes['bytes'] => {
    const [before = 0, after = 0] = [old, fresh].map((list) =>
      list.reduce((total, each) => total + each[weight], 0),
    );
    return { old: before, new: after, change: after - before };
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
function changedSites(old: WholeProfile, fresh: WholeProfile, measures: Diff['measures']): Diff['sites'] {
  return paired(old.sites, fresh.sites, (site) => site.function)
    .map(([before, after]) => {
      const changes = changesOf(before, after);
      const [change = 0] = measures
        .map((weight) => changes[weight].change)
        .sort((a, b) => Math.abs(b) - Math.abs(a));
      const [{ function: name, location, frames }] = (after.length > 0 ? after : before).toSorted(
        byWeights,
      ) as [Site];
      return { function: name, location, change, ...changes, frames };
    })
    .filter((site) => WEIGHTS.some((weight) => site[weight].change !== 0))
    .sort((a, b) => b.change - a.change);
}

function changedStacks(old: WholeProfile, fresh: WholeProfile): Diff['stacks'] {
  const [before = [], after = []] = [old, fresh].map(({ calls }) =>
    calls.stacks.map((stack) => ({
      ...stack,
      functions: stack.frames.map((frame) => calls.frames[frame]?.function ?? ''),
    })),
  );
  return paired(before, after, ({ functions }) => functions.join('\0')).map(([ofOld, ofNew]) => ({
    functions: (ofOld[0] ?? ofNew[0])?.functions ?? [],
    ...changesOf(ofOld, ofNew),
  }));
}

/** Which sites grew and which shrank between two traces, or two stored profiles. */
export async function diff(oldFile: string, newFile: string, options: DiffOptions = {}): Promise<Diff> {
  checkOptions(options, { weight: text, failAbove: amount, ...BLAME_OPTIONS });
  const { weight, failAbove, ...blame } = options;
  const [measures, allowed] = [measuresOf(weight), failAbove === undefined ? undefined : limitOf(failAbove)];
  if (oldFile === '-' && newFile === '-') throw invalid('new', 'a file, since the old one is stdin', newFile);
  const [old, fresh] = (await openBoth([oldFile, newFile], blame)) as [WholeProfile, WholeProfile];
  const lacking = [old, fresh].find(({ lostEvents }) => lostEvents);
  if (allowed && lacking)
    throw new HeapsmithError(
      `${lacking.trace} has lost events, so it cannot be held to a limit; record it again`,
    );
  const totalOf = ({ totals, leaks }: WholeProfile): Weights[] => [
    {
      leakedBytes: leaks.bytes,
      bytesAtPeak: totals.peakBytes,
      allocations: totals.allocations,
      bytes: totals.bytesAllocated,
    },
  ];
  const total = changesOf(totalOf(old), totalOf(fresh));
  const exceeded = measures.filter((each) => allowed && total[each].change > allowed(total[each].old));
  const bare = [old, fresh].filter(({ sites, totals }) => sites.length === 0 && totals.allocations > 0);
  const sideOf = (file: string, { command, sampleBytes }: WholeProfile): Diff['old'] => ({
    file,
    command,
    sampleBytes,
  });
  return {
    format: DIFF_FORMAT,
    schema: DIFF_SCHEMA,
    old: sideOf(oldFile, old),
    new: sideOf(newFile, fresh),
    warnings: [
      ...new Set([...old.warnings, ...fresh.warnings]),
      ...bare.map(
        ({ trace }) => `${trace} has no stacks, so only the totals are compared; record it with --stacks`,
      ),
    ],
    measures,
    total,
    sites: bare.length > 0 ? [] : changedSites(old, fresh, measures),
    stacks: bare.length > 0 ? [] : changedStacks(old, fresh),
    ...(allowed && { check: { limit: String(failAbove), passed: exceeded.length === 0, exceeded } }),
  };
}
