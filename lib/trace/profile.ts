import { existsSync } from 'node:fs';
import { dirname } from 'node:path';
import { invalid, UsageError } from '../errors.js';
import { checkWritable, writeOutput } from '../files.js';
import { anyNumber, callback, checkOptions, text, wholeNumber } from '../options.js';
import * as z from '../zod.js';
import { CallPaths } from './call-paths.js';
import { chiefCalls } from './calls.js';
import { chooseMarks } from './clock.js';
import { collapsedStacks, findWeight, type StackWeight } from './collapsed.js';
import { explain, pointsOf } from './course.js';
import { nothingRecorded } from './empty.js';
import { askForProfile, type RawProfile } from './engine.js';
import { Grouping } from './grouping.js';
import { withOtherTraces } from './other-traces.js';
import type { Profile, WholeProfile } from './profile-result.js';
import { mappingsOf, noteUntouched } from './residency.js';
import { nameScripts } from './script-names.js';
import type { Service } from './service.js';
import {
  describeTraces,
  namesIn,
  SERVICE_OPTIONS,
  type ServiceOptions,
  type Traces,
  tracesOfService,
} from './service-traces.js';
import { gatherSites, leakingOf, leaksOf, WEIGHTS } from './sites.js';
import { sizeViews } from './size-views.js';
import { commandOf, type Source, type TraceFormat, withSource } from './source.js';
import { readSuppressions } from './suppressions.js';
import { SymbolFiles } from './symbol-files.js';
import { symbolize } from './symbols.js';
import { FATE } from './trace-head.js';
import { errorsOf } from './variances.js';
import { findWrappers, unusedWrappers } from './wrappers.js';

/** How stacks become sites. */
export interface BlameOptions {
  /** Files, and folders to search, for the symbols of each module's build. */
  symbols?: readonly string[] | undefined;
  /** Files of known leaks, in LeakSanitizer's format. */
  suppressions?: readonly string[] | undefined;
  /** Functions that allocate for their callers, besides those that it finds. */
  wrappers?: readonly string[] | undefined;
}

export interface ProfileOptions extends BlameOptions, ServiceOptions {
  from?: TraceFormat | undefined;
  /** The number of events after which the rows' current counts are taken; by default all. */
  at?: number | undefined;
  /** Gets the collapsed stacks for a flame graph, a line at a time. */
  onStacks?: ((lines: Iterable<string>) => void | Promise<void>) | undefined;
  /** What those count; by default `allocations`. */
  weight?: StackWeight | undefined;
  /** A file for every stack in pprof's format; `-` is stdout. */
  pprof?: string | undefined;
}

const names = z.array(z.string('a list of names').min(1), 'a list of names');

export const BLAME_OPTIONS = { symbols: names, suppressions: names, wrappers: names };

const MOMENTS = 100;
const MOST_COMMAND = 40;

type Traced = Source & Partial<Service>;

function totalsOf({ survey, ...service }: Traced, raw: RawProfile): Profile['totals'] {
  const { events, accesses, threads } = { ...survey, ...service };
  const [
    allocations,
    bytesAllocated,
    temporaryAllocations,
    leakedBlocks,
    leakedBytes,
    peakBlocks,
    peakBytes,
  ] = raw.total;
  const ofChains = (index: 1 | 4): number => raw.chains.reduce((total, chains) => total + chains[index], 0);
  return {
    ...{ allocations, bytesAllocated, peakBytes, peakBlocks, peakEvent: raw.peakEvent, frees: raw.frees },
    ...{ reallocations: ofChains(1), bytesCopied: ofChains(4), leakedBlocks, leakedBytes },
    ...{ temporaryAllocations, unknownFrees: raw.unknownFrees, accesses, events, threads },
  };
}

function threadsOf({ survey, processes }: Traced, { threads }: Grouping): string[] {
  const names = threads.map((thread) => {
    const { pid, command = '' } = processes?.[thread] ?? {};
    return pid === undefined ? `thread ${thread + 1}` : `${pid} ${command.slice(0, MOST_COMMAND)}`;
  });
  const rest = survey.eventsOfThread.length > names.length;
  return rest ? [...names, `the other ${processes ? 'processes' : 'threads'}`] : names;
}

/** What sets a trace apart from the usual one. */
function marksOfKind({ survey, bypass, processes }: Traced): Partial<Profile> {
  const [liveBytes, olderBytes = 0] = survey.snapshot;
  return {
    ...(bypass && { bypass }),
    replaced: survey.fate === FATE.replaced,
    ...(survey.fate === FATE.filtered && { filtered: true }),
    ...(survey.fate === FATE.unrecorded && { unrecorded: true }),
    ...(liveBytes !== undefined && { snapshot: { liveBytes, olderBytes } }),
    ...(processes && { processes }),
    ...(survey.tree.generated.length > 0 && { hasScripts: true }),
    ...(survey.droppedMicroseconds > 0 && { droppedSeconds: survey.droppedMicroseconds / 1e6 }),
  };
}

export function checkSymbols({ symbols = [] }: BlameOptions): void {
  for (const place of symbols)
    if (!existsSync(place)) throw invalid('symbols', 'a file or a folder that exists', place);
}

/** Where a program's memory went, from its trace; or a service's, from several. */
export async function profile(traces: Traces, options: ProfileOptions = {}): Promise<WholeProfile> {
  const types = { from: text, at: anyNumber, onStacks: callback, weight: text, pprof: text };
  checkOptions(options, { ...types, ...BLAME_OPTIONS, ...SERVICE_OPTIONS });
  checkSymbols(options);
  const result = await withOtherTraces(await profileOf(traces, options));
  if (result.totals.allocations === 0 && !result.snapshot)
    result.warnings.push(
      nothingRecorded(result.trace, result.sampleBytes, 'it says nothing about leaks', result.bypass),
    );
  result.warnings.push(...unusedWrappers(options.wrappers ?? [], result.wrappers));
  if (options.weight !== undefined && !options.onStacks)
    result.warnings.push('--weight changes nothing without --collapsed, whose stacks it weighs');
  return result;
}

/** Requires options that have been checked. It warns of the trace alone. */
export async function profileOf(traces: Traces, options: ProfileOptions): Promise<WholeProfile> {
  const { onStacks, pprof, symbols = [], wrappers: named = [] } = options;
  const weight = findWeight(options.weight ?? 'allocations');
  const suppressions = (options.suppressions ?? []).flatMap(readSuppressions);
  const [file, several] = [describeTraces(traces), tracesOfService(traces, options)];
  const inputs = several ?? namesIn(traces);
  if (pprof !== undefined && pprof !== '-') checkWritable('pprof', pprof, inputs);

  const work = async (source: Traced): Promise<WholeProfile> => {
    const { survey, warnings, lostEvents } = source;
    const { events, tree, sampleBytes } = survey;
    const at = wholeNumber('at', options.at ?? events, 0, events);
    const everyStack = onStacks !== undefined || pprof !== undefined;
    if ((everyStack || suppressions.length > 0) && tree.frames.length === 0 && events > 0)
      throw new UsageError(`${file} has no stacks; record it with --stacks`);
    const code = await symbolize(
      tree,
      new SymbolFiles(symbols, [...new Set([...inputs.map(dirname), '.'])]),
      everyStack || suppressions.length > 0,
      warnings,
    );
    const isSnapshot = survey.snapshot.length > 0;
    warnings.push(...nameScripts(tree, code, { wanted: Boolean(survey.start[1]), isSnapshot }));
    const wrappers = findWrappers(tree, code, named);
    const paths = new CallPaths(tree, code, wrappers, suppressions);
    const grouping = new Grouping(survey, paths);
    const even = Array.from({ length: MOMENTS + 1 }, (_, moment) => Math.round((events * moment) / MOMENTS));
    const moments = [...new Set([...even, at])].sort((a, b) => a - b);
    const marks = chooseMarks(survey);
    const marked = marks.map(([event]) => event);
    const raw = await askForProfile(source, { tables: grouping.tables, moments, marks: marked, everyStack });
    for (const [index, variances] of raw.rowVariances.entries())
      Object.assign(raw.rows[index] ?? {}, { variances });
    for (const [index, variances] of raw.originVariances.entries())
      Object.assign(raw.origins[index] ?? {}, { variances });
    await onStacks?.(collapsedStacks(tree, code, raw, weight));
    if (pprof !== undefined)
      await writeOutput(pprof, [(await import('./pprof.js')).toPprof(survey, code, raw)]);

    const sites = gatherSites(raw, paths, marks, sampleBytes);
    // A snapshot's blocks come in no order.
    for (const { site } of isSnapshot ? sites : []) site.growthBytes = 0;
    const untouched = noteUntouched(survey, marks, paths, sites);
    return {
      schema: 1,
      trace: file,
      command: commandOf(survey),
      complete: survey.ending === 'complete',
      lostEvents,
      ...marksOfKind(source),
      warnings,
      sampleBytes,
      totals: totalsOf(source, raw),
      blocksAtPeak: raw.total[7],
      ...errorsOf(raw.origins, leakingOf(raw.origins, paths), [...WEIGHTS, 'leakedBlocks', 'blocksAtPeak']),
      leaks: leaksOf(raw, paths, suppressions),
      suppressions: suppressions.map(({ pattern }) => pattern),
      sites: paths.count > 1 ? sites.map(({ site }) => site) : [],
      wrappers: [...wrappers].sort(),
      memory: {
        points: pointsOf(survey, marks, raw),
        peakRssBytes: Math.max(0, ...marks.map(([, , rss]) => rss)),
        peakMappedBytes: survey.peakMapped,
        findings: [...explain(survey, marks, raw), ...untouched],
        mappings: mappingsOf(survey, paths),
      },
      calls: chiefCalls(sites, paths, threadsOf(source, grouping), marks.length),
      at,
      ...sizeViews(raw, grouping, moments.indexOf(at)),
    };
  };
  return several
    ? (await import('./service.js')).withService(file, several, options, work)
    : withSource(file, options.from, work);
}
