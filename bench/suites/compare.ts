// Measures `compare` itself: how often it is wrong, what its samples cost, and the runs that it saves.

import { join } from 'node:path';
import { sum } from 'simple-statistics';
import { type CompareOptions, compare } from '../../lib/choose/compare.js';
import { UsageError } from '../../lib/errors.js';
import { type BenchOptions, scaleOf, scaler } from '../../lib/measure/bench.js';
import { GOALS, type Goal, type Measurement, measuredIn } from '../../lib/measure/result.js';
import { budgetOf } from '../../lib/measure/runner.js';
import { type Goal as Aim, judge, shareTarget, target } from '../../lib/measure/targets.js';
import { packageRoot } from '../../lib/paths.js';
import { quoted } from '../../lib/shell.js';
import { python } from './tools.js';

const script = (name: string): string => join(packageRoot, 'bench/workloads/compare', name);

const MOST_FALSE_WINS_PERCENT = 5;

type Race = [command: readonly string[], options: CompareOptions];

/** How often `compare` names a winner between two copies of one allocator. Within the budget, it tries on while that is unclear. */
export async function falseWinsGoal(
  title: (tries: number) => string,
  [command, options]: Race,
  batch: number,
  { signal, onProgress, budget = 0 }: BenchOptions,
): Promise<Aim> {
  const tally = { count: 0, tries: 0 };
  const goal = (): Aim => shareTarget(title(tally.tries), 'at most', MOST_FALSE_WINS_PERCENT, tally);
  const tryOn = async (more: number): Promise<void> => {
    for (const total = tally.tries + more; tally.tries < total; tally.tries++) {
      onProgress?.({ done: tally.tries, total, workload: 'two copies', allocator: options.goal ?? 'time' });
      const { verdict } = await compare(command, { ...options, allocators: ['brug', 'brug'], signal });
      signal?.throwIfAborted();
      tally.count += verdict?.winner ? 1 : 0;
    }
  };
  await tryOn(batch);
  const deadline = performance.now() + 1000 * budget;
  while (performance.now() < deadline && judge({ results: [] }, [goal()])[0]?.outcome === 'unclear')
    await tryOn(Math.ceil(batch / 4));
  return goal();
}

function raceFor(goal: Goal): Race {
  const fickle = ['perl', script('fickle.pl')];
  const figures = [{ name: 'rate', pattern: /(\d+) bytes/, better: 'higher' as const }];
  return goal === 'load'
    ? [[...fickle, 'serve'], { goal, figures, load: quoted([...fickle, 'load']) }]
    : [fickle, { goal, rest: 0 }];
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
  const budget = budgetOf(options, { scale }) / GOALS.length;
  for (const each of GOALS) {
    const title = (tries: number): string => `winners named between two copies, in ${tries} tries: ${each}`;
    goals.push(await falseWinsGoal(title, raceFor(each), scaled(1, 20, 200), { ...options, budget }));
  }
  return { ...measurement, targets: judge(measurement, goals) };
}
