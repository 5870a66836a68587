import { type Allocator, catalogue, isBrug } from '../allocators/catalogue.js';
import { environmentOf, findBase } from '../allocators/environment.js';
import { checkLabels } from '../allocators/labels.js';
import { findAllocator } from '../allocators/locate.js';
import { checkOptions, invalid } from '../errors.js';
import { inScratch } from '../files.js';
import { inheritedSettings } from '../measure/launch.js';
import type { Measurement, Verdict } from '../measure/result.js';
import { MEASURE_OPTIONS, type MeasureOptions, measure } from '../measure/runner.js';
import type { Variant } from '../measure/workload.js';
import {
  COMMAND_OPTIONS,
  type CommandOptions,
  commandWorkload,
  deployLines,
  environmentWarnings,
  requireBaseline,
} from './command.js';
import { beats, describeGain, fewestRuns, noiseWarnings } from './verdict.js';

export interface CompareOptions
  extends CommandOptions,
    Pick<MeasureOptions, 'allocators' | 'runs' | 'base' | 'hugePages'> {}

const DEFAULT = 'glibc';
const USUAL_RUNS = 10;
/** Those that one would deploy. */
const USUAL = catalogue
  .filter(({ name, kind }) => ['stock', 'huge-pages', 'general', 'pools'].includes(kind) || name === 'brug')
  .map(({ name }) => name);

/** A second copy of an allocator is a contender of its own, which shows the noise. */
function contendersOf({ allocators = USUAL, base }: CompareOptions): Variant[] {
  if (!Array.isArray(allocators) || allocators.length === 0)
    throw invalid('allocators', 'a list of one or more names', allocators);
  checkLabels(allocators);
  const under = base === undefined ? undefined : findBase(base, findAllocator('customnew'));
  const alone = allocators.length === 1;
  const seen: string[] = [];
  return (alone ? [DEFAULT, ...allocators] : allocators).map((each: string | Variant): Variant => {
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

/** The caller's settings that bear on an allocator. One that takes a base may have any of ours under it. */
function inheritedBy({ kind, takesBase }: Allocator): Record<string, string> {
  return Object.fromEntries(
    Object.entries(inheritedSettings()).filter(
      ([key]) => takesBase || (kind === 'general' && key.startsWith('ANVIL_')),
    ),
  );
}

function linesFor({ allocator: name, base, variables }: Variant, command: readonly string[]): string[] {
  const allocator = findAllocator(name);
  const settings = { ...inheritedBy(allocator), ...variables };
  return deployLines(command, environmentOf({ ...allocator, variables: settings }, { base, inherited: {} }), {
    options: [
      '--allocator',
      allocator.library.from === 'path' ? allocator.library.path : allocator.name,
      ...(base ? ['--base', base] : []),
    ],
    settings,
  });
}

export function verdictOf(
  { results, baseline }: Measurement,
  contenders: readonly Variant[],
  command: readonly string[],
): Verdict {
  const measured = results.filter((result) => result.status === 'ok');
  const reference = measured.find(({ allocator }) => allocator === baseline);
  const others = measured
    .filter((result) => result !== reference)
    .sort((a, b) => a.seconds.median - b.seconds.median);
  const keep = (text: string): Verdict => ({ winner: null, text, deploy: [] });
  const name = baseline === DEFAULT ? `the default, ${baseline}` : baseline;
  if (!reference) return keep('too few runs to name a winner');
  if (others.length === 0) return keep(`no other allocator gave a result, so keep ${name}`);

  const winner = others.find((result) => beats(result, reference, 'seconds', others.length));
  const contender = contenders.find((each) => each.name === winner?.allocator);
  if (!winner || !contender) {
    const fewest = fewestRuns(others.length);
    if (reference.seconds.samples.length < fewest)
      return keep(`too few runs to name a winner; that takes at least ${fewest}`);
    const frugal = others
      .filter((result) => beats(result, reference, 'peakRssBytes', others.length))
      .sort((a, b) => a.peakRssBytes.median - b.peakRssBytes.median)[0];
    const aside =
      frugal && frugal.peakRssBytes.median < 0.95 * reference.peakRssBytes.median
        ? ` For memory, ${frugal.allocator} takes ${describeGain(frugal)}.`
        : '';
    return keep(`nothing beats ${name}. Keep it.${aside}`);
  }
  const level = others
    .filter((result) => result !== winner && !beats(winner, result, 'seconds'))
    .map(({ allocator }) => allocator);
  return {
    winner: winner.allocator,
    text: `use ${winner.allocator}. It takes ${describeGain(winner)}, against ${name}.${level.length > 0 ? ` It is not clearly ahead of ${level.join(', ')}.` : ''}`,
    deploy: linesFor(contender, command),
  };
}

/** Runs a command under each allocator, and says which to use. */
export async function compare(
  command: readonly string[],
  options: CompareOptions = {},
): Promise<Measurement> {
  const { workloads: _, ...measuring } = MEASURE_OPTIONS;
  checkOptions(options, { ...measuring, ...COMMAND_OPTIONS });
  const contenders = contendersOf(options);
  const baseline = (contenders.find(({ name }) => name === DEFAULT) ?? contenders[0])?.name ?? DEFAULT;
  return inScratch(async (scratch) => {
    const workload = commandWorkload(command, baseline, scratch, options);
    const settings = {
      warmup: workload.user?.warmups ?? 0,
      ...(options.base && { base: options.base }),
      ...(options.prepare && { prepare: options.prepare }),
    };
    const suite = {
      name: 'compare',
      workloads: [workload],
      allocators: [],
      runs: USUAL_RUNS,
      keepsPartial: true,
      settings,
    };
    const measurement = await measure(suite, { ...options, base: undefined, allocators: contenders });
    requireBaseline(measurement, options.signal);
    const warnings = [
      ...(options.signal?.aborted ? ['interrupted: these are the runs so far'] : []),
      ...environmentWarnings(),
      ...(measurement.warnings ?? []),
      ...noiseWarnings(measurement),
    ];
    return { ...measurement, warnings, verdict: verdictOf(measurement, contenders, command) };
  });
}
