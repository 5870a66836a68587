import { isAbsolute } from 'node:path';
import { checkOptions, invalid, UsageError } from '../errors.js';
import { inScratch } from '../files.js';
import { inheritedSettings } from '../measure/launch.js';
import type { Measured, Measurement, Verdict } from '../measure/result.js';
import { formatSize, parseSize } from '../units.js';
import { DEFAULT, isPartOf, neighboursOf, STARTING_POINTS, startingPointsOf } from './candidates.js';
import {
  COMMAND_OPTIONS,
  type CommandOptions,
  commandWorkload,
  deployLines,
  environmentWarnings,
} from './command.js';
import { Search } from './search.js';
import {
  checkTuningOutput,
  saveTuning,
  TUNING_FORMAT,
  TUNING_SCHEMA,
  type Tuning,
  tuningEnvironment,
} from './tuning.js';
import { beats, describeGain, type Goal, noiseWarnings } from './verdict.js';

export interface TuneOptions extends CommandOptions {
  /** Where the search starts, in place of the usual points: names, paths of libraries, or `LABEL=PATH`. */
  allocators?: readonly string[] | undefined;
  /** Seconds for the whole search; by default 60. */
  budget?: number | undefined;
  /** By default `time`. */
  goal?: 'time' | 'memory' | undefined;
  /** No run may peak above this: bytes, or text such as `512M`. */
  maxMemory?: number | string | undefined;
  /** Where to save the profile; by default it is only returned. */
  output?: string | undefined;
}

const MOST_BUDGET_SECONDS = 7 * 24 * 3600;
const FINALISTS = 3;
/** A share of the budget that is worth a warning. */
const OVERRUN = 0.2;

/** Whether the confirming runs bear the candidate out, and why. */
function judge(
  confirmation: Measurement | undefined,
  figure: Goal,
  cap: number,
): [confirmed: boolean, text: string] {
  const [usual, own] = confirmation?.results ?? [];
  const fits = ({ peakRssBytes }: Measured): boolean => peakRssBytes.max <= cap;
  if (usual?.status !== 'ok' || own?.status !== 'ok')
    return [false, 'no candidate could be confirmed, so keep the default, glibc.'];
  if (fits(own) && (!fits(usual) || beats(own, usual, figure)))
    return [
      true,
      `use ${own.allocator}. On fresh runs it takes ${describeGain(own)}, against the default${fits(usual) ? '' : ', which is over the cap'}.`,
    ];
  if (!fits(usual))
    return [
      false,
      `nothing stays within ${formatSize(cap)}. The nearest is ${own.allocator}, at ${formatSize(own.peakRssBytes.max)}.`,
    ];
  return [
    false,
    `nothing beats the default, glibc. Keep it. The best of the search, ${own.allocator}, ${fits(own) ? 'had no clear lead' : 'went over the cap'} on fresh runs.`,
  ];
}

function joined(first: Measurement, stages: Measurement[]): Measurement {
  const allocators = new Map(
    [first, ...stages].flatMap((stage) => stage.allocators.map((each) => [each.name, each])),
  );
  const shown = stages.length > 0 ? stages : [first];
  return {
    ...first,
    allocators: [...allocators.values()],
    workloads: shown.flatMap((stage) => stage.workloads),
    results: shown.flatMap((stage) => stage.results),
  };
}

/**
 * Searches allocators and their settings for a command. The profile is the default's unless fresh runs confirm
 * a better one. It is null, and nothing is saved, if the search is aborted, nothing stays within the cap,
 * or the winner is a library given by its path, which a profile cannot hold.
 */
export async function tune(
  command: readonly string[],
  options: TuneOptions = {},
): Promise<Measurement & { verdict: Verdict; tuning: Tuning | null }> {
  checkOptions(options, {
    ...COMMAND_OPTIONS,
    allocators: 'object',
    budget: 'number',
    goal: 'string',
    maxMemory: 'number or string',
    output: 'string',
  });
  const { budget = 60, output, signal } = options;
  const goal = (options.goal ?? 'time').toLowerCase();
  if (goal !== 'time' && goal !== 'memory') throw invalid('goal', 'time or memory', options.goal);
  if (!(budget > 0 && budget <= MOST_BUDGET_SECONDS))
    throw invalid('budget', `seconds above 0, up to ${MOST_BUDGET_SECONDS}`, budget);
  const cap = options.maxMemory === undefined ? Infinity : parseSize('maxMemory', options.maxMemory);
  const figure = goal === 'time' ? 'seconds' : 'peakRssBytes';
  if (output !== undefined) checkTuningOutput(output);
  const starts = options.allocators === undefined ? STARTING_POINTS : startingPointsOf(options.allocators);
  const preset = Object.keys(inheritedSettings());
  if (preset.length > 0) throw new UsageError(`tune chooses the settings itself; unset ${preset.join(', ')}`);

  return inScratch(async (scratch) => {
    const search = new Search(
      commandWorkload(command, DEFAULT.name, scratch, options),
      options,
      figure,
      cap,
      budget,
    );
    const first = await search.start();
    await search.explore('starting points', starts, 0.4);
    for (const name of ['settings', 'further settings']) {
      const tunable = search.ranked().find((each) => neighboursOf(each).length > 0);
      const tried = search.stages.flatMap(({ allocators }) => allocators.map((each) => each.name));
      await search.explore(
        name,
        tunable ? neighboursOf(tunable).filter((each) => !tried.includes(each.name)) : [],
        0.3,
      );
    }
    const leaders = search.ranked().slice(0, FINALISTS);
    const plainer = search.ranked().filter((each) => leaders[0] && isPartOf(each, leaders[0]));
    await search.explore('finalists', [...new Set([...leaders.slice(0, 1), ...plainer, ...leaders])], 0.4);
    const best = search.plainestLeader();
    const confirmation = best && !signal?.aborted ? await search.confirm(best) : undefined;
    const [confirmed, text] = signal?.aborted
      ? [false, 'interrupted before a winner was confirmed, so no profile is saved.']
      : judge(confirmation, figure, cap);

    const { name, allocator, base, variables } = confirmed && best ? best : DEFAULT;
    const aim = `${goal}${cap < Infinity ? ` within ${formatSize(cap)}` : ''}`;
    const tunedFor = { command: [...command], goal: aim, date: first.date, verdict: text };
    const tuning: Tuning = {
      format: TUNING_FORMAT,
      schema: TUNING_SCHEMA,
      allocator,
      ...(base && { base }),
      variables,
      tunedFor,
    };
    const [usual] = (confirmation ?? first).results;
    const byPath = isAbsolute(allocator);
    const usable =
      !signal?.aborted && !byPath && (confirmed || (usual?.status === 'ok' && usual.peakRssBytes.max <= cap));
    if (output !== undefined && usable) saveTuning(output, tuning);
    const saved = output === undefined ? undefined : { options: ['--profile', output] };
    const run = byPath ? { options: ['--allocator', allocator] } : saved;
    const deploy = confirmed ? deployLines(command, tuningEnvironment(tuning, {}), run) : [];
    return {
      ...joined(first, search.stages),
      settings: { goal: aim, budget },
      warnings: [
        ...new Set([
          ...environmentWarnings(),
          ...(byPath
            ? [`a profile holds no path, so there is none for ${name}; use the verdict's lines`]
            : []),
          ...[first, ...search.stages].flatMap((stage) => stage.warnings ?? []),
          ...noiseWarnings(confirmation ?? first),
          ...(search.secondsLeft < -OVERRUN * budget
            ? ['the runs grew slower, so confirming went past the budget']
            : []),
        ]),
      ],
      verdict: { winner: confirmed ? name : null, text, deploy },
      tuning: usable ? tuning : null,
    };
  });
}
