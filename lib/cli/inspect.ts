import { type Command, InvalidArgumentError } from 'commander';
import { invalid, UsageError } from '../errors.js';
import type { Answers, RequestOptions, RequestState } from '../inspect/requests.js';
import type { ServeOptions } from '../inspect/serve.js';
import { formatCount, formatSize } from '../units.js';
import { count, decimal, example } from './arguments.js';
import { complain, print, tellUnread } from './output.js';
import type { StatsOptions } from './stats.js';

const STATES: Record<RequestState, string> = {
  done: 'has taken effect',
  waiting: "waits for the program's next call of malloc; if it is idle, give it some work",
  refused: 'was refused: the process has no memory for it, or other rules. Check it with `heapsmith stats`',
  replaced: "was replaced by another tool's request. Check it with `heapsmith stats`",
};

/** `pgrep` and `pidof` give several in one word. */
function pids(text: string, earlier: number[] = []): number[] {
  if (!/^\s*\d+([\s,]+\d+)*\s*$/.test(text))
    throw new InvalidArgumentError("Expected a process's number, such as `pgrep NAME` gives.");
  return [...earlier, ...(text.match(/\d+/g) ?? []).map(Number)];
}

function describeGain({ rssBeforeBytes, rssBytes }: { rssBeforeBytes: number; rssBytes: number }): string {
  const why = rssBytes > 0.99 * rssBeforeBytes ? '. Only pages with no live block can go back' : '';
  return `: RSS was ${formatSize(rssBeforeBytes)}, and is ${formatSize(rssBytes)}${why}`;
}

function tell({ processes, unread }: Answers, tree?: boolean): void {
  for (const { pid, requests, ...rss } of processes)
    for (const { key, value, state } of requests) {
      const isTrim = key === 'trim';
      const gain = isTrim && state === 'done' ? describeGain(rss) : '';
      print(`process ${pid}: ${isTrim ? key : `${key}=${value.trim()}`} ${STATES[state]}${gain}\n`);
      if (state === 'refused' || state === 'replaced') process.exitCode = 1;
    }
  tellUnread(unread, tree);
}

async function setCommand(numbers: number[], words: string[], options: RequestOptions): Promise<void> {
  const { anvilSet, KEYS } = await import('../inspect/requests.js');
  const settings = words.map((word) => {
    const [, key = '', value] = /^([^=]*)=(.*)$/s.exec(word) ?? [];
    const [name] = Object.entries(KEYS).find(([, known]) => known === key.trim().toLowerCase()) ?? [];
    if (/^\d+$/.test(word)) throw new UsageError('for set, join the numbers of several processes by commas');
    if (!name) throw invalid('setting', `KEY=value with one of ${Object.values(KEYS).join(', ')}`, word);
    return [name, value];
  });
  tell(await anvilSet(numbers, Object.fromEntries(settings), options), options.tree);
}

async function trimCommand(numbers: number[], options: RequestOptions): Promise<void> {
  const { anvilTrim } = await import('../inspect/requests.js');
  tell(await anvilTrim(numbers, options), options.tree);
}

async function snapshotCommand(pid: number, { output }: { output: string }): Promise<void> {
  const [{ anvilSnapshot }, { describeCoverage }] = await Promise.all([
    import('../inspect/snapshot.js'),
    import('../trace/coverage.js'),
  ]);
  const snapshot = await anvilSnapshot(pid, output);
  const { samples, sampleBytes } = snapshot;
  print(`Wrote ${output}: ${formatCount(samples, 'sample')}, one in about ${formatSize(sampleBytes)}.\n`);
  print(`${describeCoverage(snapshot)}.\n`);
}

async function serveCommand(numbers: number[], options: ServeOptions): Promise<void> {
  const { url } = await (await import('../inspect/serve.js')).serveAnvil(numbers, options);
  complain(`serving ${url}/metrics and ${url}/debug/pprof/heap`);
}

function onProcesses(program: Command, name: string, description: string, argument = '<pid...>'): Command {
  return program
    .command(name)
    .description(description)
    .argument(argument, 'of processes that run under Anvil', pids)
    .option('--tree', 'all of their descendants too');
}

const asking = (command: Command): Command =>
  command.option(
    '--wait <seconds>',
    'for it to take effect; it is not withdrawn after that (default: 1.5)',
    decimal,
  );

export function addInspectingCommands(program: Command): void {
  onProcesses(program, 'stats', "show where a running process's memory is", '[pid...]')
    .option('--watch <seconds>', 'then print rates, and write the files again, so often', decimal)
    .option('--count <n>', 'end after so many lines of rates', count)
    .option('--json <file>', 'write the figures as JSON; - is stdout')
    .option('--prometheus <file>', "write them in Prometheus's text format; - is stdout")
    .option('--from <file>', 'show what --json, or Anvil before a limit, has written')
    .addHelpText('after', example('heapsmith stats $(pgrep -o redis-server) --watch 10'))
    .action(async (numbers: number[] | undefined, options: StatsOptions) =>
      (await import('./stats.js')).statsCommand(numbers ?? [], options),
    );

  asking(onProcesses(program, 'set', 'change a setting of Anvil in a running process', '<pid>'))
    .argument('<KEY=value...>', 'warm-ms=MS|auto, soft-limit=SIZE|none, huge-pages=on|off or sample=SIZE|off')
    .addHelpText('after', example('heapsmith set 1234 sample=512K soft-limit=2G'))
    .action(setCommand);

  asking(onProcesses(program, 'trim', 'have a running process give its free memory back'))
    .addHelpText('after', example('heapsmith trim 1234'))
    .action(trimCommand);

  program
    .command('snapshot')
    .description("write a running process's sampled blocks, for profile and diff")
    .argument('<pid>', 'of a process that runs under Anvil, with the setting sample', count)
    .requiredOption('-o, --output <file>', 'the trace')
    .addHelpText('after', example('heapsmith snapshot 1234 -o heap.trace && heapsmith profile heap.trace'))
    .action(snapshotCommand);

  onProcesses(program, 'serve', 'serve /metrics and /debug/pprof/heap for running processes')
    .option('--listen <address>', 'HOST:PORT, or a port on loopback (default: 127.0.0.1:9742)')
    .addHelpText('after', example('heapsmith serve 1234 --listen 127.0.0.1:9742'))
    .action(serveCommand);
}
