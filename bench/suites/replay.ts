import { join } from 'node:path';
import { sampleRankCorrelation } from 'simple-statistics';
import { catalogue, isPreloadable } from '../../lib/allocators/catalogue.js';
import { findProgram } from '../../lib/allocators/interception.js';
import { compare } from '../../lib/choose/compare.js';
import { HeapsmithError } from '../../lib/errors.js';
import { inScratch } from '../../lib/files.js';
import { type BenchOptions, type Scale, scaleOf, scaler } from '../../lib/measure/bench.js';
import type { Measured, Measurement, Result } from '../../lib/measure/result.js';
import { chooseWorkloads } from '../../lib/measure/runner.js';
import { summarize } from '../../lib/measure/statistics.js';
import { withOtherFailures } from '../../lib/measure/targets.js';
import { record } from '../../lib/trace/record.js';
import { replay } from '../../lib/trace/replay.js';
import { formatNumber } from '../../lib/units.js';
import { appsWorkloads, ordersInSqlite } from './apps-workloads.js';

interface Program {
  name: string;
  description: string;
  command: readonly string[];
  /** Recorded with its accesses, from which the locks are inferred. */
  accesses: boolean;
}

type Agreement = NonNullable<Measurement['agreements']>[number];

/** Valgrind slows a program hundreds of times, so the one with accesses has the smallest input. */
async function programs(scale: Scale, scratch: string): Promise<Program[]> {
  const rows = scaler(scale)(1, 1000, 6000);
  const sqlite = { name: 'sqlite-orders', description: `insert, index and group ${formatNumber(rows)} rows` };
  return [
    { ...sqlite, command: ordersInSqlite(rows), accesses: true },
    ...(await appsWorkloads(scale, scratch))
      .filter(({ name }) => ['perl-words', 'jq-orders'].includes(name))
      .map(({ name, description, command }) => ({ name, description, command, accesses: false })),
  ];
}

function finished({ results }: Measurement): Measured[] {
  return results.filter((result) => result.status === 'ok');
}

/** Over the allocators that finished both. */
export function agreementOf(program: string, replayed: Measurement, compared: Measurement): Agreement[] {
  const pairs = finished(replayed).flatMap((one) =>
    finished(compared).flatMap((other) => (other.allocator === one.allocator ? [[one, other] as const] : [])),
  );
  const penalty = ({ allocator }: Measured): number =>
    replayed.rankings?.speed.find((each) => each.allocator === allocator)?.penalty ?? 0;
  const time = ({ seconds }: Measured): number => seconds.median;
  const memory = ({ peakRssBytes }: Measured): number => peakRssBytes.median;
  const correlation = (inReplay: typeof time, inProgram: typeof time): number =>
    sampleRankCorrelation(
      pairs.map(([one]) => inReplay(one)),
      pairs.map(([, other]) => inProgram(other)),
    );
  if (pairs.length < 3) return [];
  return [
    {
      program,
      allocators: pairs.length,
      time: correlation(time, time),
      call: correlation(penalty, time),
      memory: correlation(memory, memory),
    },
  ];
}

/** A replay's results under the program's name, each with its places in the rankings. */
function withRanks(workload: string, { results, rankings }: Measurement): Result[] {
  return results.map((result) => {
    if (result.status !== 'ok') return { ...result, workload };
    const ranks = (['speed', 'space'] as const).flatMap((measure) =>
      (rankings?.[measure] ?? [])
        .filter(({ allocator }) => allocator === result.allocator)
        .flatMap(({ penalty, weightedPenalty, best, worst }) =>
          Object.entries({ Penalty: penalty, Weighted: weightedPenalty, Best: best, Worst: worst }),
        )
        .map(([score, share]) => [`${measure}${score}Share`, summarize([share])] as const),
    );
    const { meanCallSeconds, medianCallSeconds, smallestHeapBytes } = result.figures ?? {};
    const kept = Object.entries({ meanCallSeconds, medianCallSeconds, smallestHeapBytes }).flatMap(
      ([name, figure]) => (figure ? [[name, figure] as const] : []),
    );
    return { ...result, workload, figures: Object.fromEntries([...ranks, ...kept]) };
  });
}

function missingFor({ command: [program = ''], accesses }: Program): string | undefined {
  return [program, ...(accesses ? ['valgrind'] : [])].find((each) => !findProgram(each));
}

/** Records real programs, replays each on every allocator, and sets that beside `compare` on the program itself. */
export async function benchReplay(options: BenchOptions = {}): Promise<Measurement> {
  const scale = scaleOf(options);
  const { allocators, base, hugePages, onProgress, signal, runs = scaler(scale)(1, 4, 8) } = options;
  const shared = { base, hugePages, onProgress, signal };
  const preloadable = catalogue
    .filter((row) => isPreloadable(row) && !row.pagePerBlock)
    .map(({ name }) => name);
  return inScratch(async (scratch) => {
    const all = chooseWorkloads(await programs(scale, scratch), options.workloads);
    const parts: Measurement[] = [];
    for (const { name, description, command, accesses } of all.filter((program) => !missingFor(program))) {
      const trace = join(scratch, `${name}.trace`);
      await record(command, { output: trace, stdio: 'ignore', accesses });
      const replayed = await replay(trace, { ...shared, allocators, runs: Math.min(runs, 4) });
      const field = replayed.allocators.map((each) => each.name).filter((each) => preloadable.includes(each));
      const compared = field.length >= 3 && (await compare(command, { ...shared, allocators: field, runs }));
      const calls = replayed.workloads[0]?.description.replace(/, from .*/s, '');
      parts.push({
        ...replayed,
        workloads: [{ name, group: 'real traces', description: `${description}: ${calls}` }],
        results: withRanks(name, replayed),
        agreements: compared ? agreementOf(name, replayed, compared) : [],
      });
    }
    const warnings = all.flatMap((program) =>
      missingFor(program) ? `${program.name} is skipped: ${missingFor(program)} is not installed` : [],
    );
    if (!parts[0]) throw new HeapsmithError(`${warnings.join('; ')}. Install those packages`);
    const { rankings: _, ...first } = parts[0];
    const results = parts.flatMap((part) => part.results);
    return {
      ...first,
      settings: { scale, runs, hugePages: hugePages ?? true },
      workloads: parts.flatMap((part) => part.workloads),
      results,
      agreements: parts.flatMap((part) => part.agreements ?? []),
      targets: withOtherFailures({ results }, []),
      warnings,
    };
  });
}
