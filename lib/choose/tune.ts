import { isAbsolute } from 'node:path';
import { checkLabels, givingWayTo } from '../allocators/labels.js';
import { HeapsmithError, messageOf, UsageError } from '../errors.js';
import { inScratch } from '../files.js';
import { behaviourWarnings } from '../measure/behaviour.js';
import { inheritedSettings } from '../measure/launcher.js';
import { goalMetric } from '../measure/metrics.js';
import type { Measured, Measurement, Verdict } from '../measure/result.js';
import { MOST_BUDGET_SECONDS } from '../measure/runner.js';
import { shortfallOf } from '../measure/shortfall.js';
import type { Variant } from '../measure/workload.js';
import { amount, anyList, checkOptions, text } from '../options.js';
import { describeKept, placeForPartial } from '../save-file.js';
import { formatSize, parseSize } from '../units.js';
import * as z from '../zod.js';
import {
  DEFAULT,
  isPartOf,
  isPlain,
  neighboursOf,
  startingPointsOf,
  usualStartingPoints,
} from './candidates.js';
import {
  COMMAND_OPTIONS,
  type CommandOptions,
  environmentWarnings,
  goalOf,
  type Task,
  taskOf,
} from './command.js';
import { type ContenderOptions, variantsOf } from './contenders.js';
import { deployLines, linesFor } from './deploy.js';
import { withCommandFaults } from './faults.js';
import { beats, fewestRuns } from './lead.js';
import { cancellingPrice, describePrice } from './price.js';
import { highestPeak, Search } from './search.js';
import { suitsProfile } from './settings.js';
import {
  checkTuningOutput,
  leastSchema,
  saveTuning,
  TUNING_FORMAT,
  type Tuning,
  tuningEnvironment,
} from './tuning.js';
import { describeGain, metricsOf, noiseWarnings } from './verdict.js';

export interface TuneOptions extends CommandOptions, Pick<ContenderOptions, 'variants'> {
  /** Where the search starts, in place of the usual points: names, paths of libraries, or `LABEL=PATH`. */
  allocators?: readonly string[] | undefined;
  /** Seconds for the whole search; by default 60, or 600 for a server. */
  budget?: number | undefined;
  /** No run may peak above this: bytes, or text such as `512M`. */
  maxMemory?: number | string | undefined;
  /** Where to save the profile; by default it is only returned. */
  output?: string | undefined;
}

export type TuneResult = Measurement & {
  verdict: Verdict;
  tuning: Tuning | null;
  /** Where the profile went: `output`, or a name beside it if the search must not replace an earlier one. */
  savedAs?: string;
};

/** The search has ended, but its profile could not be written. */
export class UnsavedTuning extends HeapsmithError {
  constructor(
    message: string,
    readonly result: TuneResult,
  ) {
    super(message);
  }
}

const FINALISTS = 3;
const USUAL_BUDGET_SECONDS = { command: 60, server: 600 };

/** Whether the confirming runs bear the candidate out, and why. */
export function judge(confirmation: Measurement | undefined, task: Task, cap: number): Verdict {
  const [usual, own] = confirmation?.results ?? [];
  const fits = (result: Measured): boolean => highestPeak(result) <= cap;
  const keep = (text: string): Verdict => ({ winner: null, text, deploy: [], outcome: 'keep' });
  const unsure = (why: string): Verdict => ({
    ...keep(`inconclusive: ${why}, so keep the default, glibc.`),
    outcome: 'inconclusive',
  });
  if (usual?.status !== 'ok' || own?.status !== 'ok') return unsure('no candidate could be confirmed');
  const price = fits(usual) ? cancellingPrice(own, usual, metricsOf(task)) : undefined;
  if (price)
    return keep(
      `nothing beats the default, glibc. Keep it. The best of the search is no gain: ${describePrice(own, usual, goalMetric(task), price)}.`,
    );
  if (fits(own) && (!fits(usual) || beats(own, usual, goalMetric(task))))
    return {
      winner: own.allocator,
      text: `use ${own.allocator}. On fresh runs against the default${fits(usual) ? '' : ', which is over the cap'}: ${describeGain(own, usual, metricsOf(task))}.`,
      deploy: [],
      outcome: 'winner',
    };
  if (!fits(usual))
    return keep(
      `nothing stays within ${formatSize(cap)}. The nearest is ${own.allocator}, at ${formatSize(highestPeak(own))}.`,
    );
  if (Math.min(own.seconds.samples.length, usual.seconds.samples.length) < fewestRuns())
    return unsure(
      `the budget ran out before ${own.allocator} had the ${fewestRuns()} fresh runs that would tell`,
    );
  return keep(
    `nothing beats the default, glibc. Keep it. The best of the search, ${own.allocator}, ${fits(own) ? 'had no clear lead' : 'went over the cap'} on fresh runs.`,
  );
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

/** The likeliest winner. `plain` are the allocators whose settings are tried even if they do not lead. */
async function bestOf(
  search: Search,
  starts: readonly Variant[],
  plain: readonly Variant[],
): Promise<Variant | undefined> {
  const untried = (candidates: Variant[]): Variant[] => {
    const tried = search.stages.flatMap(({ allocators }) => allocators.map(({ name }) => name));
    return candidates.filter(({ name }) => !tried.includes(name));
  };
  const nearLeader = (): Variant[] =>
    untried(
      search
        .ranked()
        .map(neighboursOf)
        .find((neighbours) => neighbours.length > 0) ?? [],
    );
  await search.explore('starting points', starts, 0.35);
  await search.explore('settings', nearLeader(), 0.25);
  const working = [DEFAULT, ...search.ranked()].filter((each) => plain.includes(each));
  await search.explore('usual settings', untried(working.flatMap(neighboursOf)), 0.3);
  await search.explore('further settings', nearLeader(), 0.25);
  const leaders = search.ranked().slice(0, FINALISTS);
  const plainer = search.ranked().filter((each) => leaders[0] && isPartOf(each, leaders[0]));
  await search.explore('finalists', [...new Set([...leaders.slice(0, 1), ...plainer, ...leaders])], 0.4);
  return search.plainestLeader();
}

function fitsProfile({ allocator, variables }: Variant): boolean {
  return (
    !isAbsolute(allocator) && Object.entries(variables).every(([key, value]) => suitsProfile(key, value))
  );
}

function tuningOf(choice: Variant, tunedFor: Tuning['tunedFor']): Tuning {
  const { base, variables } = choice;
  const allocator = choice.allocator.toLowerCase();
  return {
    format: TUNING_FORMAT,
    schema: leastSchema(choice),
    allocator,
    ...(base && { base }),
    variables,
    tunedFor,
  };
}

/** A search that could not tell, or whose command fails, leaves an earlier profile alone. */
function saved(result: TuneResult, tuning: Tuning, output: string, command: readonly string[]): TuneResult {
  const { verdict, warnings = [] } = result;
  const doubt =
    shortfallOf(result) ?? (verdict.outcome === 'inconclusive' ? 'the search is inconclusive' : undefined);
  const savedAs = doubt === undefined ? output : placeForPartial(output);
  try {
    saveTuning(savedAs, tuning);
  } catch (error) {
    throw new UnsavedTuning(messageOf(error), result);
  }
  const deploy = deployLines(command, tuningEnvironment(tuning, {}), { options: ['--profile', savedAs] });
  return {
    ...result,
    warnings: doubt && savedAs !== output ? [...warnings, describeKept(output, doubt, savedAs)] : warnings,
    verdict: { ...verdict, deploy: verdict.winner === null ? [] : deploy },
    savedAs,
  };
}

/**
 * Searches allocators and their settings for a command. The profile is the default's unless fresh runs confirm
 * a better one. It is null, and nothing is saved, if the search is aborted, the command is not repeatable, nothing stays
 * within the cap, or the winner has a path or a variable that a profile cannot hold.
 */
export async function tune(command: readonly string[], options: TuneOptions = {}): Promise<TuneResult> {
  checkOptions(options, {
    ...COMMAND_OPTIONS,
    allocators: anyList,
    variants: anyList,
    budget: z.number(`seconds above 0, up to ${MOST_BUDGET_SECONDS}`).positive().max(MOST_BUDGET_SECONDS),
    maxMemory: amount,
    output: text,
  });
  const {
    budget = USUAL_BUDGET_SECONDS[options.load === undefined ? 'command' : 'server'],
    allocators,
    output,
    signal,
  } = options;
  const goal = goalOf(options.goal ?? 'time');
  const cap = options.maxMemory === undefined ? Infinity : parseSize('maxMemory', options.maxMemory);
  if (output !== undefined) checkTuningOutput(output);
  const variants = variantsOf(options.variants);
  const points =
    allocators === undefined
      ? givingWayTo(variants, usualStartingPoints(goal))
      : startingPointsOf(allocators);
  checkLabels([...(allocators ?? []), ...variants]);
  const withDefault = allocators?.some((name) => name.trim().toLowerCase() === DEFAULT.name) ?? true;
  const preset = Object.keys(inheritedSettings());
  if (preset.length > 0) throw new UsageError(`tune chooses the settings itself; unset ${preset.join(', ')}`);

  return inScratch(async (scratch) => {
    const task = taskOf(command, DEFAULT.name, scratch, options);
    const search = new Search(task, options, cap, budget);
    const first = await search.start();
    const best = await bestOf(
      search,
      [...variants, ...points],
      [...(withDefault ? [DEFAULT] : []), ...points.filter(isPlain)],
    );
    const confirmation = best && !search.isOver ? await search.confirm(best) : undefined;
    const measurement = joined(first, search.stages);
    const verdict: Verdict = signal?.aborted
      ? {
          winner: null,
          text: 'interrupted before a winner was confirmed, so no tuning profile is saved.',
          deploy: [],
          outcome: 'inconclusive',
        }
      : withCommandFaults(judge(confirmation, task, cap), task, measurement);

    const winner = verdict.winner === null ? undefined : best;
    const choice = winner ?? DEFAULT;
    const aim = `${goal}${cap < Infinity ? ` within ${formatSize(cap)}` : ''}`;
    const [usual] = (confirmation ?? first).results;
    const sound = !signal?.aborted && verdict.outcome !== 'not-repeatable';
    const usable =
      sound && fitsProfile(choice) && (winner || (usual?.status === 'ok' && highestPeak(usual) <= cap));
    const tuning = usable
      ? tuningOf(choice, { command: [...command], goal: aim, date: first.date, verdict: verdict.text })
      : null;
    const deploy = tuning ? deployLines(command, tuningEnvironment(tuning, {})) : linesFor(choice, command);
    const { workload, settings, ...aimedAt } = task;
    const result = {
      ...measurement,
      ...aimedAt,
      settings: { ...settings, goal: aim, budget },
      warnings: [
        ...environmentWarnings(),
        ...(fitsProfile(choice)
          ? []
          : [
              `a tuning profile holds no path, and only the usual settings, so there is none for ${choice.name}; use the verdict's lines`,
            ]),
        ...behaviourWarnings(workload.user, workload.baseline),
        ...noiseWarnings({ ...(confirmation ?? first), goal, settings }),
      ],
      verdict: { ...verdict, deploy: winner ? deploy : [] },
      tuning,
    };
    return output !== undefined && tuning ? saved(result, tuning, output, command) : result;
  });
}
