// Measures `compare` itself: how often it is wrong, what its samples cost, and the runs that it saves.

import { join } from 'node:path';
import { sum } from 'simple-statistics';
import { type CompareOptions, compare } from '../../lib/choose/compare.js';
import { quoted } from '../../lib/choose/deploy.js';
import { UsageError } from '../../lib/errors.js';
import { type BenchOptions, scaleOf, scaler } from '../../lib/measure/bench.js';
import { GOALS, type Goal, type Measurement, measuredIn } from '../../lib/measure/result.js';
import { judge, target } from '../../lib/measure/targets.js';
import { packageRoot } from '../../lib/paths.js';
import { python } from './tools.js';

const script = (name: string): string => join(packageRoot, 'bench/workloads/compare', name);

/** The percentage of tries in which `compare` names a winner between two copies of one allocator. */
export async function falseWins(
  command: readonly string[],
  options: CompareOptions,
  tries: number,
  { signal, onProgress }: BenchOptions,
): Promise<number> {
  let wins = 0;
  for (let done = 0; done < tries; done++) {
    onProgress?.({ done, total: tries, workload: 'two copies', allocator: options.goal ?? 'time' });
    const { verdict } = await compare(command, { ...options, allocators: ['brug', 'brug'], signal });
    signal?.throwIfAborted();
    wins += verdict?.winner ? 1 : 0;
  }
  return (100 * wins) / tries;
}

function falseWinsFor(goal: Goal, tries: number, options: BenchOptions): Promise<number> {
  const fickle = ['perl', script('fickle.pl')];
  const figures = [{ name: 'rate', pattern: /(\d+) bytes/, better: 'higher' as const }];
  return goal === 'load'
    ? falseWins([...fickle, 'serve'], { goal, figures, load: quoted([...fickle, 'load']) }, tries, options)
    : falseWins(fickle, { goal, rest: 0 }, tries, options);
}

export async function benchCompare(options: BenchOptions = {}): Promise<Measurement> {
  const scale = scaleOf(options);
  const { allocators, runs, base, hugePages, onProgress, signal } = options;
  if (options.workloads) throw new UsageError('this suite runs as a whole; leave --workloads out');
  const scaled = scaler(scale);
  const crowd = (...words: string[]): string[] => [
    python(),
    script('crowd.py'),
    ...words,
    `${scaled(0.1, 1, 2)}`,
  ];
  const commands = {
    short: ['perl', '-e', `$table{$_} = 'x' x ($_ % 200) for 1..${scaled(1e3, 3e5, 3e5)}`],
    threads: crowd('threads', `${scaled(8, 200, 200)}`, '16'),
    processes: crowd('processes', `${scaled(2, 8, 8)}`, `${scaled(4, 256, 256)}`),
  };
  const few = { allocators: allocators ?? ['glibc', 'anvil'], runs: runs ?? scaled(1, 3, 5) };
  const shared = { base, hugePages, onProgress, signal };
  const parts: Measurement[] = [];
  for (const [name, command] of Object.entries(commands)) {
    // The first has the usual field, and races.
    const part = await compare(command, {
      ...shared,
      ...(parts.length === 0 && scale !== 'quick' ? { allocators, runs } : few),
    });
    signal?.throwIfAborted();
    parts.push({
      ...part,
      workloads: part.workloads.map((workload) => ({ ...workload, name, group: 'sampled' })),
      results: part.results.map((result) => ({ ...result, workload: name })),
    });
  }
  const { verdict, warnings, goal, ...first } = parts[0] as Measurement;
  const measurement = {
    ...first,
    suite: 'compare-itself',
    settings: { scale },
    workloads: parts.flatMap((part) => part.workloads),
    results: parts.flatMap((part) => part.results),
  };

  const total = (name: string, figure: 'seconds' | 'samplingSeconds'): number =>
    sum(measuredIn(measurement, name).flatMap((result) => result[figure]?.samples ?? []));
  const raced = measuredIn(measurement, 'short').map(({ seconds }) => seconds.samples.length);
  const goals = [
    ...Object.keys(commands).map((name) =>
      target(
        `sampling: its processor time against the run's time, ${name}`,
        'at most',
        1,
        () => (100 * total(name, 'samplingSeconds')) / total(name, 'seconds'),
        '%',
      ),
    ),
    target('runs made, against ten of each allocator', 'at most', 1, () => sum(raced) / (10 * raced.length)),
  ];
  const tries = scaled(1, 20, 200);
  for (const each of GOALS) {
    const percent = await falseWinsFor(each, tries, options);
    goals.push(
      target(
        `winners named between two copies, in ${tries} tries: ${each}`,
        'at most',
        5,
        () => percent,
        '%',
      ),
    );
  }
  return { ...measurement, targets: judge(measurement, goals) };
}
