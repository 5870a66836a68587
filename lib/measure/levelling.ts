// Takes the machine's own changes of speed out of a workload's times.

import { mean, median } from 'simple-statistics';
import type { Measured, Result, Summary } from './result.js';
import { summarize } from './statistics.js';

/** The times and rates of a result, by name. */
function timesOf({ seconds, cpuSeconds, figures = {} }: Measured): [string, Summary | undefined][] {
  const own = Object.entries(figures).filter(([name]) => /Seconds?$/.test(name));
  return [['', seconds], ['cpu', cpuSeconds], ...own];
}

/** Each has one sample for each of the same rounds. */
function levelled(summaries: readonly Summary[]): [Summary, Summary][] {
  const levels = (summaries[0]?.samples ?? []).map((_, round) =>
    mean(summaries.map(({ samples }) => Math.log(samples[round] ?? Number.NaN))),
  );
  const usual = median(levels);
  return summaries.map((summary) => [
    summary,
    summarize(summary.samples.map((sample, round) => sample * Math.exp(usual - (levels[round] ?? usual)))),
  ]);
}

/**
 * A shared machine is slow for seconds at a time, and a median follows how many of an allocator's runs fell in such
 * spells. So each round is scaled to the speed of the usual one. Between two allocators, the ratio of the new medians
 * is the median of the rounds' own ratios. Gives the new summary for each that has one.
 */
export function levelRounds(results: readonly Result[]): Map<Summary, Summary> {
  const groups = new Map<string, Summary[]>();
  for (const result of results.filter((each) => each.status === 'ok'))
    for (const [name, summary] of timesOf(result)) {
      if (!summary || summary.samples.length < 2 || summary.min <= 0) continue;
      const key = [result.workload, name, summary.samples.length].join('\n');
      groups.set(key, [...(groups.get(key) ?? []), summary]);
    }
  return new Map([...groups.values()].filter((group) => group.length > 1).flatMap(levelled));
}
