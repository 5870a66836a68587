// Figures from samples of RSS. Each sample stands until the next, and the first for all time before it.

import type { RssOverTime, SampledFigure } from './result.js';

export interface Sample {
  /** On the monotonic clock, which every process shares. */
  seconds: number;
  bytes: number;
}

/** More would not show in a chart. */
const MOST_POINTS = 300;
/** With fewer samples than this in a run, or more than this share of it after the last, its mean and its end are mostly chance. */
const [FEWEST_SAMPLES, MOST_UNSEEN] = [4, 0.1];

export class Timeline {
  /** `marks` are the moments that the workload named. `begin` and `end` bound what is measured. */
  constructor(
    private readonly samples: readonly Sample[],
    private readonly marks: Readonly<Record<string, number>>,
  ) {}

  /** NaN where there is no such mark, and so is every figure that is taken from it. */
  mark(name: string): number {
    return this.marks[name] ?? Number.NaN;
  }

  at(seconds: number): number {
    if (Number.isNaN(seconds)) return Number.NaN;
    return (
      (this.samples.findLast((sample) => sample.seconds <= seconds) ?? this.samples[0])?.bytes ?? Number.NaN
    );
  }

  /** Weighted by time, so that late samples do not skew it. */
  mean(from: number, to: number): number {
    const steps = this.between(from, to);
    const area = steps.reduce(
      (total, { seconds, bytes }, index) => total + bytes * ((steps[index + 1]?.seconds ?? to) - seconds),
      0,
    );
    return area / (to - from);
  }

  peak(from: number, to: number): number {
    if (Number.isNaN(to)) return Number.NaN;
    return this.between(from, to).reduce((most, { bytes }) => Math.max(most, bytes), 0);
  }

  /** From `begin` to `end`, at even steps that are no finer than the samples. */
  overTime(): RssOverTime {
    const [begin, end] = [this.mark('begin'), this.mark('end')];
    const steps = Math.min(this.between(begin, end).length, MOST_POINTS - 1);
    const stepSeconds = (end - begin) / steps;
    const bytes = Array.from({ length: steps }, (_, step) => this.at(begin + step * stepSeconds));
    return { stepSeconds, bytes: [...bytes, this.at(end)] };
  }

  private between(from: number, to: number): Sample[] {
    const within = this.samples.filter(({ seconds }) => seconds > from && seconds <= to);
    return [{ seconds: from, bytes: this.at(from) }, ...within];
  }
}

/** Of all the processes of one run. */
export interface TreeMemory {
  peakTreeBytes: number;
  meanBytes: number;
  restingBytes: number;
  rssOverTime: RssOverTime;
  tooShortFor: SampledFigure[];
}

interface Stretch {
  began: number;
  seconds: number;
}

/** The mean is over `work`. A run too short for a sample has the kernel's peak, which is that of its largest process. */
export function treeMemory(
  {
    report,
    samples,
  }: { report: Stretch & { peakRssBytes: number; rested?: boolean }; samples: readonly Sample[] },
  work: Stretch,
): TreeMemory {
  const last = samples.at(-1) ?? { seconds: report.began, bytes: report.peakRssBytes };
  const [begin, end] = [report.began, Math.max(report.began + report.seconds, last.seconds)];
  const timeline = new Timeline(samples.length > 0 ? samples : [last], { begin, end });
  const stale = end - last.seconds > MOST_UNSEEN * report.seconds;
  const few = samples.filter(({ seconds }) => seconds <= work.began + work.seconds).length < FEWEST_SAMPLES;
  const tooShortFor: SampledFigure[] = [];
  if (few || stale) tooShortFor.push('meanBytes');
  if ((few || stale) && !report.rested) tooShortFor.push('restingBytes');
  return {
    tooShortFor,
    peakTreeBytes: Math.max(report.peakRssBytes, timeline.peak(begin, end)),
    meanBytes: Math.round(timeline.mean(work.began, work.began + work.seconds)),
    restingBytes: last.bytes,
    rssOverTime: timeline.overTime(),
  };
}
