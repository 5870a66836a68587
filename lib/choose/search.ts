import { sum } from 'simple-statistics';
import { UsageError } from '../errors.js';
import { isSurelyNotRepeatable } from '../measure/behaviour.js';
import { asCost, goalMetric, type Metric, PEAK } from '../measure/metrics.js';
import { type Measured, type Measurement, measuredIn } from '../measure/result.js';
import { measure } from '../measure/runner.js';
import type { Variant } from '../measure/workload.js';
import { formatSeconds } from '../units.js';
import { DEFAULT, isPartOf, partsOf } from './candidates.js';
import { type CommandOptions, requireBaseline, type Task } from './command.js';
import { beats, fewestRuns } from './lead.js';
import { cancellingPrice } from './price.js';
import { metricsOf } from './verdict.js';

/** A search of a few candidates, and its confirmation. */
const FEWEST_RUNS_IN_BUDGET = 20;
const MOST_SEARCH_RUNS = 7;
const MOST_CONFIRMING_RUNS = 20;
/** A candidate that is this many times slower than the default is not waited for. */
const PATIENCE = 5;
/** A lead of more than this share counts, even from too few runs to test it. */
const NEAR = 0.1;

/** For killing the last run, and the report. */
const WINDING_UP_SECONDS = 0.1;

export function highestPeak(result: Measured): number {
  return (PEAK.of(result) ?? result.peakRssBytes).max;
}

/** Stages of shuffled rounds, each beside the default, and each within its share of the time that is left. */
export class Search {
  readonly stages: Measurement[] = [];
  readonly #latest = new Map<Variant, Measured>();
  readonly #deadline: number;
  readonly #by: Metric;
  #workload: Task['workload'];
  #runSeconds = 0;

  constructor(
    private readonly task: Task,
    private readonly options: CommandOptions,
    private readonly cap: number,
    private readonly budget: number,
  ) {
    this.#deadline = performance.now() + 1000 * (budget - WINDING_UP_SECONDS);
    this.#by = goalMetric(task);
    this.#workload = task.workload;
  }

  get secondsLeft(): number {
    return (this.#deadline - performance.now()) / 1000;
  }

  get isOver(): boolean {
    const { user, baseline } = this.#workload;
    return Boolean(this.options.signal?.aborted) || isSurelyNotRepeatable(user, baseline);
  }

  /** Warms up, and learns what a run costs. */
  async start(): Promise<Measurement> {
    let lastStart = 0;
    const { onProgress } = this.options;
    const first = await this.#measure('start', [], 1, this.secondsLeft, (progress) => {
      lastStart = performance.now();
      onProgress?.(progress);
    });
    if (this.secondsLeft <= 0 && !this.options.signal?.aborted)
      throw new UsageError(
        `the first runs alone outlast the budget of ${formatSeconds(this.budget)}; give one that holds ${FEWEST_RUNS_IN_BUDGET} runs or more`,
      );
    requireBaseline(first, this.task, this.options.signal);
    this.#runSeconds = (performance.now() - lastStart) / 1000;
    if (FEWEST_RUNS_IN_BUDGET * this.#runSeconds > this.secondsLeft && !this.options.signal?.aborted) {
      const needed = Math.ceil(
        1.25 * (FEWEST_RUNS_IN_BUDGET + 1 + this.#workload.user.warmups) * this.#runSeconds,
      );
      throw new UsageError(
        `a run takes ${formatSeconds(this.#runSeconds)}, which leaves too few in the budget; give a budget of ${needed} seconds or more`,
      );
    }
    const { user } = this.#workload;
    const timeLimitSeconds = Math.min(user.timeLimitSeconds, Math.ceil(PATIENCE * this.#runSeconds) + 1);
    this.#workload = { ...this.#workload, user: { ...user, warmups: 0, timeLimitSeconds } };
    return first;
  }

  async explore(name: string, candidates: readonly Variant[], share: number): Promise<void> {
    const seconds = share * (this.secondsLeft - 2 * fewestRuns() * this.#runSeconds);
    const affordable = candidates.slice(0, Math.max(Math.floor(seconds / this.#runSeconds) - 1, 0));
    if (affordable.length === 0 || this.isOver) return;
    const runs = Math.min(Math.floor(seconds / this.#runSeconds / (affordable.length + 1)), MOST_SEARCH_RUNS);
    const started = performance.now();
    const stage = await this.#measure(name, affordable, runs, 1.25 * seconds);
    const made = sum(measuredIn(stage, name).map(({ seconds }) => seconds.samples.length));
    if (made > 0) this.#runSeconds = (performance.now() - started) / 1000 / made;
    for (const each of affordable) {
      const result = stage.results.find(({ allocator }) => allocator === each.name);
      if (result?.status === 'ok') this.#latest.set(each, result);
      else if (result?.status === 'failed') this.#latest.delete(each);
    }
    this.stages.push(stage);
  }

  /** Those within the cap first; the rest by how near they come. A gain that its price cancels counts as none. */
  ranked(): Variant[] {
    const over = (result: Measured): number => Math.max(highestPeak(result) - this.cap, 0);
    return [...this.#latest]
      .sort(([, a], [, b]) => over(a) - over(b) || this.#score(a) - this.#score(b))
      .map(([each]) => each);
  }

  /** The best, less each library or setting that has no clear share in its lead. */
  plainestLeader(): Variant | undefined {
    const ranked = this.ranked();
    const [best] = ranked;
    const lead = best && this.#latest.get(best);
    if (!best || !lead) return undefined;
    const doesAsWell = (plain: Variant): boolean => {
      const result = this.#latest.get(plain);
      if (!result || highestPeak(result) > this.cap) return false;
      const canTell = result.workload === lead.workload && result.seconds.samples.length >= fewestRuns();
      return (
        this.#score(result) <= (1 + NEAR) * this.#score(lead) && !(canTell && beats(lead, result, this.#by))
      );
    };
    const plainer = ranked.filter((each) => isPartOf(each, best) && doesAsWell(each));
    return plainer.sort((a, b) => partsOf(a).length - partsOf(b).length)[0] ?? best;
  }

  /** These runs had no part in the choice, so luck in the search cannot carry over. */
  async confirm(winner: Variant): Promise<Measurement> {
    const runs = Math.min(
      Math.max(Math.floor((0.9 * this.secondsLeft) / this.#runSeconds / 2), fewestRuns()),
      MOST_CONFIRMING_RUNS,
    );
    const stage = await this.#measure('confirmation', [winner], runs, this.secondsLeft);
    this.stages.push(stage);
    return stage;
  }

  /** The machine drifts, so a figure counts against its own stage's default. */
  #score(result: Measured): number {
    const ratio = this.#by.ratio(result);
    const usual = this.stages
      .flatMap((stage) => measuredIn(stage, result.workload))
      .find(({ allocator }) => allocator === DEFAULT.name);
    if (usual && cancellingPrice(result, usual, metricsOf(this.task), 1)) return 1;
    return ratio ? asCost(ratio.value, this.#by) : Infinity;
  }

  async #measure(
    name: string,
    candidates: readonly Variant[],
    runs: number,
    mostSeconds: number,
    onProgress = this.options.onProgress,
  ): Promise<Measurement> {
    const suite = {
      name: 'tune',
      workloads: [{ ...this.#workload, name }],
      allocators: [],
      runs,
      keepsPartial: true,
      settings: {},
    };
    // Node may collect a signal from `AbortSignal.timeout` that only `any` holds, and it then never fires.
    const late = new AbortController();
    const timer = setTimeout(() => late.abort(), Math.max(Math.ceil(1000 * mostSeconds), 0) + 1);
    const signal = AbortSignal.any([late.signal, ...(this.options.signal ? [this.options.signal] : [])]);
    return measure(suite, { allocators: [DEFAULT, ...candidates], signal, onProgress }).finally(() =>
      clearTimeout(timer),
    );
  }
}
