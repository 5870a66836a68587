import { setTimeout as sleep } from 'node:timers/promises';
import { UsageError } from '../errors.js';
import { stepsForStored } from '../inspect/advice.js';
import { folderOf, type Target, targetsOf } from '../inspect/processes.js';
import { gatherStats, requireRead } from '../inspect/stats.js';
import { type AnvilStats, type ProcessStats, readAnvilStats } from '../inspect/stats-result.js';
import { between, checked } from '../options.js';
import { USUAL_WIDTH } from '../report/views.js';
import { saveFile } from '../save-file.js';
import { headIfTrace } from '../trace/trace-head.js';
import { checkExports, colourWanted, complain, print, tellUnread } from './output.js';

export interface StatsOptions {
  tree?: boolean;
  watch?: number;
  count?: number;
  from?: string;
  json?: string;
  prometheus?: string;
}

async function writeExports(stats: AnvilStats, { json, prometheus, watch }: StatsOptions): Promise<void> {
  const write = (file: string, text: string): void => (file === '-' ? print(text) : saveFile(file, text));
  if (json !== undefined) write(json, `${JSON.stringify(stats, null, watch && json === '-' ? 0 : 2)}\n`);
  if (prometheus !== undefined)
    write(prometheus, await (await import('../inspect/metrics.js')).toPrometheus(stats));
}

const hasScreen = ({ json, prometheus }: StatsOptions): boolean => json !== '-' && prometheus !== '-';

function adviceOn(file: string): (stats: ProcessStats) => string[] {
  const trace = file.replace(/\.json$/, '.trace');
  return (stats) => stepsForStored(stats, headIfTrace(trace) ? trace : undefined);
}

async function show(stats: AnvilStats, options: StatsOptions): Promise<void> {
  if (hasScreen(options)) {
    const [{ statsReport }, { toTerminal }] = await Promise.all([
      import('../report/stats-tables.js'),
      import('../report/terminal.js'),
    ]);
    const width = (process.stdout.isTTY && process.stdout.columns) || USUAL_WIDTH;
    print(
      toTerminal(statsReport(stats, options.from === undefined ? undefined : adviceOn(options.from)), {
        colour: colourWanted(),
        width,
      }),
    );
  }
  await writeExports(stats, options);
}

async function watch(
  roots: Target[],
  first: AnvilStats,
  seconds: number,
  options: StatsOptions,
): Promise<void> {
  const { RATES_HEAD, ratesLine } = await import('../report/stats-tables.js');
  if (hasScreen(options)) print(`\n${RATES_HEAD}`);
  let [before, since, isRead] = [first, performance.now(), true];
  process.stdout.on('error', () => {
    isRead = false;
  });
  for (let turn = 0; turn < (options.count ?? Infinity) && isRead; turn++) {
    await sleep(1000 * seconds);
    const [stats, now] = [await gatherStats(roots, options.tree), performance.now()];
    if (stats.processes.length === 0 && !roots.some(folderOf)) {
      // Metrics that stood still would pass for a healthy process. The last JSON is evidence, and stays.
      await writeExports(stats, {
        ...(options.prometheus !== undefined && { prometheus: options.prometheus }),
      });
      return complain(roots.length > 1 ? 'the processes have ended' : 'the process has ended');
    }
    requireRead(stats);
    if (hasScreen(options)) print(ratesLine(before, stats, (now - since) / 1000));
    await writeExports(stats, options);
    [before, since] = [stats, now];
  }
}

export async function statsCommand(pids: number[], options: StatsOptions): Promise<void> {
  const { from, json, prometheus } = options;
  checkExports({}, from === undefined ? [] : [from], { json, prometheus });
  if (options.count !== undefined && options.watch === undefined)
    throw new UsageError('--count counts the lines of --watch; add that');
  if (from !== undefined) {
    if (pids.length > 0 || options.tree || options.watch !== undefined)
      throw new UsageError('--from shows a stored file; give it no process, --tree or --watch');
    if (headIfTrace(from))
      throw new UsageError(`${from} is a trace or a snapshot; \`heapsmith profile\` shows that`);
    return show(readAnvilStats(from), options);
  }
  if (pids.length === 0) throw new UsageError('name a process by its number, or a stored file with --from');
  const seconds = checked(
    '--watch',
    between(0.05, 86400, 'seconds from 0.05 to 86400').optional(),
    options.watch,
  );
  const roots = targetsOf(pids);
  const stats = requireRead(await gatherStats(roots, options.tree));
  tellUnread(stats.unread, options.tree);
  await show(stats, options);
  if (seconds !== undefined) await watch(roots, stats, seconds, options);
}
