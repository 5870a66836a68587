// The two sides of a diff, each a trace or a stored profile, brought to blame alike.

import { statSync } from 'node:fs';
import { HeapsmithError } from '../errors.js';
import { encodingOf } from '../files.js';
import { withOtherTraces } from './other-traces.js';
import { type BlameOptions, checkSymbols, profileOf } from './profile.js';
import type { WholeProfile } from './profile-result.js';
import { rewrapped } from './rewrap.js';
import { describeTraces, namesIn, type ServiceOptions, type Traces } from './service-traces.js';
import { readReport } from './stored.js';
import { readSuppressions } from './suppressions.js';
import { firstBytes } from './trace-head.js';
import { unusedWrappers } from './wrappers.js';

type Options = BlameOptions & ServiceOptions;

function isStoredProfile(file: string): boolean {
  try {
    const head = statSync(file).isFile() ? firstBytes(file, 256) : Buffer.alloc(0);
    return /^\s*\{/.test(new TextDecoder(encodingOf(head)).decode(head));
  } catch {
    return false;
  }
}

/** A pipe is not. */
function isLasting(name: string): boolean {
  const status = statSync(name, { throwIfNoEntry: false });
  return Boolean(status?.isFile() || status?.isDirectory());
}

/** An earlier release stored only those that matched. */
const patternsOf = ({ suppressions, leaks }: WholeProfile): string[] =>
  suppressions ?? leaks.suppressed.map(({ pattern }) => pattern);

function openStored(file: string, { suppressions = [], process }: Options): WholeProfile {
  if (process)
    throw new HeapsmithError(
      `${file} is a stored profile, whose processes are summed; for --process, give the traces`,
    );
  const stored = readReport(file);
  if (!('totals' in stored && stored.sites && stored.leaks && stored.calls))
    throw new HeapsmithError(
      `${file} has no call sites; give a trace, or what this release's \`profile --json\` writes`,
    );
  const applied = patternsOf(stored as WholeProfile);
  const lacking = suppressions.flatMap(readSuppressions).find(({ pattern }) => !applied.includes(pattern));
  if (lacking)
    throw new HeapsmithError(
      `${file} is a stored profile, which cannot be suppressed now, and it was made without leak:${lacking.pattern}; give its trace, or store it again with these --suppressions`,
    );
  return stored as WholeProfile;
}

/** What the options could not do to `own`, and what sets it apart from the other side. */
function mismatches(file: string, own: WholeProfile, other: WholeProfile, options: BlameOptions): string[] {
  const alone = own.leaks.suppressed.filter(({ pattern }) => !patternsOf(other).includes(pattern));
  return [
    ...(options.symbols?.length && isStoredProfile(file)
      ? [
          `--symbols does not apply to ${file}, a stored profile, which keeps the names that it has; give its trace to name it afresh`,
        ]
      : []),
    ...alone.map(
      ({ pattern }) =>
        `${file} was stored with leak:${pattern} suppressed, and the other side is not; give both the same --suppressions`,
    ),
  ];
}

export async function openSides(
  sides: readonly [Traces, Traces],
  options: Options,
): Promise<{ old: WholeProfile; fresh: WholeProfile; warnings: string[] }> {
  checkSymbols(options);
  const files = [describeTraces(sides[0]), describeTraces(sides[1])] as const;
  const first = await Promise.all(
    files.map(async (file, index) =>
      isStoredProfile(file) ? openStored(file, options) : profileOf(sides[index] ?? file, options),
    ),
  );
  // A function may have gained its second caller between them.
  const named = options.wrappers ?? [];
  const wrappers = [...new Set([...named, ...first.flatMap((each) => each.wrappers ?? [])])];
  const [old, fresh] = (await Promise.all(
    first.map(async (each, index) => {
      const [file = '', traces = file] = [files[index], sides[index]];
      const readsAgain = !isStoredProfile(file) && namesIn(traces).every(isLasting);
      if (!readsAgain) return rewrapped(file, each, wrappers);
      const hasWrapper = each.calls.frames.some((frame) => wrappers.includes(frame.function));
      return withOtherTraces(hasWrapper ? await profileOf(traces, { ...options, wrappers }) : each);
    }),
  )) as [WholeProfile, WholeProfile];
  const warnings = [
    ...old.warnings,
    ...fresh.warnings,
    ...mismatches(files[0], old, fresh, options),
    ...mismatches(files[1], fresh, old, options),
    ...unusedWrappers(named, [...old.wrappers, ...fresh.wrappers]),
  ];
  return { old, fresh, warnings: [...new Set(warnings)] };
}
