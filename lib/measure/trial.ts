import { median, sum } from 'simple-statistics';
import { type HarnessReport, lastWordsOf, type Run } from './launch.js';
import type { Measured, Result, Speedup, Summary } from './result.js';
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

function ratiosOf(runs: Run[], reference: Run[]): Measured['ratios'] {
  // A process too short for the kernel's clock has no CPU time.
  const ratio = (figure: 'seconds' | 'cpuSeconds' | 'peakRssBytes' | 'pageFaults'): Speedup =>
    speedup(
      ...([runs, reference].map((each) => each.map((run) => Math.max(run[figure], 1e-6))) as [
        number[],
        number[],
      ]),
    );
  return {
    seconds: ratio('seconds'),
    cpuSeconds: ratio('cpuSeconds'),
    peakRssBytes: ratio('peakRssBytes'),
    pageFaults: ratio('pageFaults'),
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

/** Fails the trials of a user's command that behave unlike the baseline. Gives warnings about the baseline itself. */
export function failUnlikeBaseline(trials: readonly Trial[], baseline: Trial | undefined): string[] {
  const everyRun = ({ warmups = [], runs }: Trial): Run[] => [...warmups, ...runs];
  const reference = baseline && !baseline.stopped ? everyRun(baseline) : [];
  const outcomes = baseline?.workload.user?.outcomes ?? [];
  outcomes.push(...reference.map(({ exitCode, output }) => ({ exitCode, output })));
  const status = Math.min(...outcomes.map(({ exitCode }) => exitCode));
  const outputs = new Set(outcomes.map(({ output }) => output));
  // One run cannot show that the output is steady.
  const steady = outputs.size === 1 && outcomes.length > 1;
  for (const trial of reference.length > 0
    ? trials.filter((each) => !each.stopped && each !== baseline)
    : []) {
    const odd = everyRun(trial).find((run) => run.exitCode !== status);
    if (odd)
      trial.stopped = {
        status: 'failed',
        reason: `its exit status differs: ${odd.exitCode}, and ${status} under ${baseline?.allocator}`,
      };
    else if (steady && everyRun(trial).some((run) => !outputs.has(run.output)))
      trial.stopped = {
        status: 'failed',
        reason: `its output differs from that under ${baseline?.allocator}`,
      };
  }
  const failing = reference.find((run) => run.exitCode !== 0);
  const lastWords = lastWordsOf(failing?.stderr ?? '');
  return [
    ...(outputs.size > 1
      ? ["the command's output varies from run to run, so only its exit status is checked"]
      : []),
    ...(failing
      ? [
          `the command ${status === 0 ? 'sometimes ' : ''}exits with status ${failing.exitCode} under ${baseline?.allocator} too${lastWords ? ` (${lastWords})` : ''}; check that it does the work that you mean`,
        ]
      : []),
  ];
}
