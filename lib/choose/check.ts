// A gate for CI: a new comparison against a stored one.

import { median } from 'simple-statistics';
import { catalogue } from '../allocators/catalogue.js';
import { givingWayTo } from '../allocators/labels.js';
import { invalid, UsageError } from '../errors.js';
import {
  asCost,
  costsOf,
  goalMetric,
  isTooShort,
  type Metric,
  medianOf,
  PEAK,
  PEAK_RSS,
  TIME,
} from '../measure/metrics.js';
import type { Check, Goal, Machine, Measured, Measurement, Verdict } from '../measure/result.js';
import { measurementSchema } from '../measure/result.js';
import { chanceOfLead, speedup } from '../measure/statistics.js';
import { readMeasurement } from '../measure/stored.js';
import { formatCount, formatSize } from '../units.js';
import { type CommandOptions, goalOf } from './command.js';
import { type ContenderOptions, variantsOf } from './contenders.js';
import { IGNORING_OUTPUT } from './faults.js';
import { FALSE_WIN_CHANCE } from './lead.js';
import { describeChange } from './verdict.js';

export interface CheckOptions {
  /** A stored comparison, or its file. The result's `check.passed` is then false on a clear regression. */
  check?: string | Measurement | undefined;
  /** The percentage by which a figure may be worse; by default 10. */
  tolerance?: number | undefined;
}

type Options = CheckOptions & CommandOptions & ContenderOptions & { hugePages?: boolean | undefined };

/** The same machine drifts by several percent from one day to the next. */
const USUAL_TOLERANCE = 10;
const MOST_TOLERANCE = 1000;

function storedOf(check: string | Measurement): Measurement {
  const stored = typeof check === 'string' ? readMeasurement(check) : measurementSchema.safeParse(check).data;
  if (stored?.suite !== 'compare')
    throw invalid(
      'check',
      'a result of compare, as --json stores it',
      typeof check === 'string' ? check : 'another object',
    );
  return stored;
}

function machineWarnings(then: Machine, now: Machine): string[] {
  const facts = (machine: Machine): string[] => [
    machine.cpu,
    formatCount(machine.cores, 'core'),
    formatSize(2 ** (Math.round(4 * Math.log2(machine.memoryBytes)) / 4)),
    machine.system,
    `Linux ${machine.kernel}`,
    `glibc ${machine.glibc}`,
    `huge pages ${machine.hugePages}`,
  ];
  const changes = facts(then).flatMap((fact, index) =>
    fact === facts(now)[index] ? [] : `${fact}, now ${facts(now)[index]}`,
  );
  return changes.length > 0
    ? [`the machine differs from the stored result's (${changes.join('; ')}); store a new result here`]
    : [];
}

export class Gate {
  readonly #stored: Measurement;
  readonly #tolerance: number;
  /** Those that ran to the end. */
  readonly #measured: Measured[];
  readonly #metrics: Metric[];

  constructor(
    check: string | Measurement,
    private readonly options: Options,
  ) {
    const { tolerance = USUAL_TOLERANCE, load, figures } = options;
    if (!(tolerance >= 0 && tolerance <= MOST_TOLERANCE))
      throw invalid('tolerance', `a percentage from 0 to ${MOST_TOLERANCE}`, tolerance);
    this.#tolerance = tolerance;
    this.#stored = storedOf(check);
    this.#measured = this.#stored.results.filter((result) => result.status === 'ok');
    const [sample] = this.#measured;
    if (!sample) throw new UsageError('the stored result has no figures; store one of a command that works');
    if ((load === undefined) !== (this.#stored.settings.load === undefined))
      throw new UsageError(
        `the stored result is of ${load === undefined ? 'a server; give --load again' : 'a command without a load; store a new one'}`,
      );
    const goal = goalMetric({ goal: this.#goal, loadFigures: Array.isArray(figures) ? figures : [] });
    // A result may be from before the whole tree was measured.
    this.#metrics = (goal === TIME && options.goal === undefined ? [TIME, PEAK] : [goal]).map((by) =>
      by === PEAK && !sample.peakTreeBytes ? PEAK_RSS : by,
    );
    const lacking = this.#metrics.find((by) => !by.of(sample));
    if (lacking)
      throw new UsageError(`the stored result has no ${lacking.noun}; store a new one with this goal`);
  }

  get #goal(): Goal {
    return goalOf(this.options.goal ?? this.#stored.goal ?? 'time');
  }

  /** What it was measured with, where the options are silent. A file names no command, library or variable to run with. */
  defaults(): Options {
    const { rest, base, hugePages, ignoreOutput } = this.#stored.settings;
    const { options } = this;
    // A label may have a name of the catalogue's.
    const labels = [
      ...this.#stored.allocators.filter(({ kind }) => kind === 'custom'),
      ...variantsOf(options.variants),
    ];
    const named = this.#measured
      .filter(({ dropped }) => !dropped)
      .map(({ allocator }) => allocator.replace(/#\d+$/, ''))
      .filter((name) => catalogue.some((row) => row.name === name));
    const known = givingWayTo(labels, named);
    return {
      goal: this.#goal,
      rest: options.rest ?? (typeof rest === 'number' ? rest : undefined),
      base: options.base ?? (typeof base === 'string' ? base : undefined),
      hugePages: options.hugePages !== false && hugePages !== false,
      ignoreOutput: options.ignoreOutput ?? ignoreOutput === true,
      allocators: options.allocators ?? (known.length > 0 ? known : ['glibc']),
    };
  }

  /** Throws unless some contender is in the stored result. */
  requireAny(names: readonly string[]): void {
    if (!this.#measured.some(({ allocator }) => names.includes(allocator)))
      throw new UsageError(
        `the stored result has none of these allocators; it has ${this.#measured.map(({ allocator }) => allocator).join(', ')}`,
      );
  }

  #rows(now: Measurement): (Check['rows'][number] & { by: Metric; sure: boolean })[] {
    const pairs = now.results.flatMap((own) => {
      const old = this.#measured.find(({ allocator }) => allocator === own.allocator);
      if (own.status !== 'ok' || !old) return [];
      return this.#metrics
        .filter((by) => !isTooShort(own, by) && !isTooShort(old, by))
        .map((by) => ({ own, old, by }));
    });
    const chance = FALSE_WIN_CHANCE / pairs.length;
    return pairs.map(({ own, old, by }) => {
      const share = this.#tolerance / 100;
      const allowed = costsOf(old, by).map((cost) =>
        by.better === 'lower' ? cost * (1 + share) : cost / Math.max(1 - share, 0),
      );
      const costs = costsOf(own, by);
      // Too few runs can never be that unlikely, so they count where every one is worse.
      const utmost = chanceOfLead(
        allowed.map(() => 0),
        costs,
      );
      const [stored, fresh] = [medianOf(old, by), medianOf(own, by)];
      const raw = (values: number[]): number[] => values.map((cost) => asCost(cost, by));
      return {
        allocator: own.allocator,
        figure: by.key,
        stored,
        now: fresh,
        ratio: speedup(raw(costs), raw(costsOf(old, by))),
        regressed:
          Math.abs(fresh - stored) >= by.least &&
          median(costs) > median(allowed) &&
          chanceOfLead(allowed, costs) <= Math.max(chance, utmost),
        by,
        sure: utmost <= FALSE_WIN_CHANCE,
      };
    });
  }

  /** What worked, and no longer does. */
  #failures(now: Measurement, verdict: Verdict): string[] {
    const failedBefore = this.#stored.warnings?.some((warning) =>
      warning.startsWith('the command exits with status'),
    );
    if (verdict.outcome === 'not-repeatable' || (verdict.outcome === 'fails' && !failedBefore))
      return [verdict.text.replace(/\. (Mend that first|Give --prepare).*/s, '')];
    return now.results.flatMap((result) =>
      result.status === 'failed' && this.#measured.some(({ allocator }) => allocator === result.allocator)
        ? `${result.allocator} fails (${result.reason.split(/\. |\n/)[0]})`
        : [],
    );
  }

  #warnings(now: Measurement): string[] {
    const stored = this.#stored;
    const tried = now.results.filter(({ status }) => status !== 'skipped').map(({ allocator }) => allocator);
    const unchecked = this.#measured.filter(
      ({ allocator, dropped }) => !dropped && !tried.includes(allocator),
    );
    const settings = ['load', 'rest', 'base', 'hugePages'].filter(
      (key) => stored.settings[key] !== now.settings[key],
    );
    const [command] = stored.workloads.map(({ description }) => description);
    return [
      ...machineWarnings(stored.machine, now.machine),
      command !== now.workloads[0]?.description && `the stored result is of another command: ${command}`,
      ...this.#metrics.map(
        (by) =>
          this.#measured.some((old) => isTooShort(old, by)) &&
          `some stored runs were too short to sample their ${by.noun}, so those are not checked; store a result with more work`,
      ),
      settings.length > 0 && `the stored result has another ${settings.join(' and ')}`,
      unchecked.length > 0 &&
        !this.options.allocators &&
        `not checked: ${unchecked.map(({ allocator }) => allocator).join(', ')}; give a variant or a library again`,
    ].filter((warning) => typeof warning === 'string');
  }

  /** The measurement, with the gate's verdict in place of the choice. */
  judge(now: Measurement, choice: Verdict, interrupted = false): Measurement {
    const rows = this.#rows(now);
    const regressions = [
      ...this.#failures(now, choice),
      ...rows
        .filter((row) => row.regressed)
        .map((row) => `${row.allocator} has ${describeChange(row.ratio.value, row.by)}`),
      ...(rows.length === 0 ? ['no allocator gave a figure to check'] : []),
    ];
    const against = `the result of ${this.#stored.date.slice(0, 10)}`;
    const nouns = this.#metrics.map(({ noun }) => noun).join(' or ');
    const text =
      regressions.length > 0
        ? `regression against ${against}: ${regressions.join('; ')}.${choice.differences ? ` ${IGNORING_OUTPUT}.` : ''}`
        : `${interrupted ? 'cut short. So far' : 'passed'}: against ${against}, no allocator is clearly over ${this.#tolerance}% worse in ${nouns}.`;
    return {
      ...now,
      warnings: [
        ...(now.warnings ?? []),
        ...this.#warnings(now),
        ...(rows.some(({ sure }) => !sure)
          ? ['with so few runs, luck can decide the check; use 4 or more on each side']
          : []),
      ],
      verdict: { ...choice, text, deploy: [] },
      check: {
        passed: regressions.length === 0 && !interrupted,
        tolerancePercent: this.#tolerance,
        storedDate: this.#stored.date,
        rows: rows.map(({ by, sure, ...row }) => row),
      },
    };
  }
}
