import { median, sum } from 'simple-statistics';
import type { HarnessReport, Run } from './launch.js';
import {
  type Measured,
  type Result,
  SAMPLED_FIGURES,
  type SampledFigure,
  type Speedup,
  type Summary,
} from './result.js';
import { speedup, summarize } from './statistics.js';
import { isUntimed, type Workload } from './workload.js';

/** The runs of one workload under one allocator. */
export interface Trial {
  workload: Workload;
  allocator: string;
  runs: Run[];
  /** The run of the workload's `timedCommand`. */
  timedRun?: Run;
  warmups?: Run[];
  instructions?: number;
  stopped?: { status: 'failed' | 'skipped'; reason: string };
}

function stepsOf(reports: HarnessReport[]): Measured['steps'] {
  const seconds = (nanoseconds: (report: HarnessReport) => number): number =>
    median(reports.map(nanoseconds)) / 1e9;
  return (reports[0]?.reallocNs ?? [])
    .map((_, step) => ({
      bytes: 2 ** step,
      seconds: seconds((report) => (report.reallocNs[step] ?? 0) + (report.fillNs[step] ?? 0)),
      reallocSeconds: seconds((report) => report.reallocNs[step] ?? 0),
    }))
    .filter((step) => step.seconds > 0);
}

function runsOf({ runs, workload }: Trial): Run[] {
  if (!workload.selfMeasured) return runs;
  return runs.map((run) => {
    const {
      seconds = run.seconds,
      peakRssBytes = run.peakRssBytes,
      pageFaults = run.pageFaults,
      ...figures
    } = run.figures;
    return { ...run, seconds, peakRssBytes, pageFaults, figures };
  });
}

const TREE_FIGURES = ['peakTreeBytes', 'meanBytes', 'restingBytes'] as const;

/** The figures whose median may be that of a run with too few samples. */
function tooShortFor(runs: Run[]): SampledFigure[] {
  return SAMPLED_FIGURES.filter(
    (name) => 2 * runs.filter((run) => run.tooShortFor?.includes(name)).length >= runs.length,
  );
}

/** Over all the runs of each, as the figures beside them are. */
function ratiosOf(runs: Run[], reference: Run[]): NonNullable<Measured['ratios']> {
  // A process too short for the kernel's clock has no CPU time, and a load may count no errors.
  const ratio = (figure: (run: Run) => number | undefined): Speedup => {
    const positive = (run: Run): number => Math.max(figure(run) ?? 0, 1e-6);
    return speedup(runs.map(positive), reference.map(positive));
  };
  const unsure: string[] = [runs, reference].flatMap(tooShortFor);
  const names = Object.keys(runs[0]?.figures ?? {});
  return {
    seconds: ratio((run) => run.seconds),
    cpuSeconds: ratio((run) => run.cpuSeconds),
    peakRssBytes: ratio((run) => run.peakRssBytes),
    pageFaults: ratio((run) => run.pageFaults),
    ...Object.fromEntries(
      TREE_FIGURES.filter((name) => !unsure.includes(name)).map((name) => [name, ratio((run) => run[name])]),
    ),
    ...(names.length > 0 && {
      figures: Object.fromEntries(names.map((name) => [name, ratio((run) => run.figures[name])])),
    }),
  };
}

/** The curve is that of the run with the middle mean. */
function treeOf(runs: Run[]): Partial<Measured> {
  const typical = runs.toSorted((a, b) => (a.meanBytes ?? 0) - (b.meanBytes ?? 0))[runs.length >> 1];
  return {
    ...Object.fromEntries(
      [...TREE_FIGURES, 'samplingSeconds' as const].map((name) => [
        name,
        summarize(runs.map((run) => run[name] ?? 0)),
      ]),
    ),
    ...(tooShortFor(runs).length > 0 && { tooShortFor: tooShortFor(runs) }),
    rssOverTime: typical?.rssOverTime,
  };
}

export function resultOf(trial: Trial, baseline: Trial | undefined): Result {
  const { workload, allocator, timedRun, stopped } = trial;
  const runs = runsOf(trial);
  if (stopped) return { workload: workload.name, allocator, ...stopped };

  const reports = (timedRun ? [timedRun] : runs).flatMap((run) => run.harness ?? []);
  const timedCalls = reports.some((report) => sum(report.reallocNs) > 0);
  const ofCalls = (figure: (report: HarnessReport) => number): Summary | null =>
    timedCalls ? summarize(reports.map(figure)) : null;
  const seconds = runs.map((run) => run.seconds);
  const all = timedRun ? [...runs, timedRun] : runs;
  const figures = [...new Set(all.flatMap((run) => Object.keys(run.figures)))].map(
    (name) => [name, summarize(all.flatMap((run) => run.figures[name] ?? []))] as const,
  );
  const { series = {}, heapMap = [], rssOverTime } = timedRun ?? runs[0] ?? {};
  const reference = baseline && baseline !== trial && !baseline.stopped && runsOf(baseline);
  return {
    workload: workload.name,
    allocator,
    status: 'ok',
    seconds: summarize(seconds),
    cpuSeconds: summarize(runs.map((run) => run.cpuSeconds)),
    peakRssBytes: summarize(runs.map((run) => run.peakRssBytes)),
    pageFaults: summarize(runs.map((run) => run.pageFaults)),
    speedup:
      reference && !isUntimed(workload)
        ? speedup(
            reference.map((run) => run.seconds),
            seconds,
          )
        : null,
    ...(workload.user && reference && { ratios: ratiosOf(runs, reference) }),
    reallocSeconds: ofCalls((report) => sum(report.reallocNs) / 1e9),
    movesPerThread: ofCalls((report) => report.moves / report.threads),
    ...(trial.instructions !== undefined && { instructions: trial.instructions }),
    ...(figures.length > 0 && { figures: Object.fromEntries(figures) }),
    ...(Object.keys(series).length > 0 && { series }),
    ...(rssOverTime && { rssOverTime }),
    ...(workload.user && treeOf(runs)),
    ...(heapMap.length > 0 && { heapMap }),
    steps: workload.steps ? stepsOf(reports) : null,
  };
}

/** Fails the trials whose output is not what most allocators gave; on a tie, the earlier ones are right. */
export function failDeviants(trials: readonly Trial[]): void {
  const finished = trials.filter((trial) => !trial.stopped && !trial.workload.outputVaries);
  const agreeing = (output: string | undefined): Trial[] =>
    finished.filter((trial) => trial.runs.every((run) => run.output === output));
  const [majority = []] = finished
    .map((trial) => agreeing(trial.runs[0]?.output))
    .sort((a, b) => b.length - a.length);
  for (const trial of finished.filter((candidate) => !majority.includes(candidate))) {
    trial.stopped = { status: 'failed', reason: 'its output differs from that of the other runs' };
  }
}
