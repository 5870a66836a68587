import { existsSync } from 'node:fs';
import { constants } from 'node:os';
import type { Command } from 'commander';
import { UsageError } from '../errors.js';
import { writeOutput } from '../files.js';
import type { ConvertOptions } from '../trace/convert.js';
import type { DiffOptions } from '../trace/diff.js';
import type { ProfileOptions } from '../trace/profile.js';
import type { RecordOptions } from '../trace/record.js';
import type { RecordedTrace } from '../trace/recorded-traces.js';
import type { ReplayOptions } from '../trace/replay.js';
import { formatSize } from '../units.js';
import { count, decimal, example, list, repeated, withMeasureOptions } from './arguments.js';
import { inheritedDescriptors } from './inherited.js';
import {
  checkExports,
  complain,
  type ExportOptions,
  present,
  withExportOptions,
  withoutExports,
} from './output.js';
import { SignalRelay } from './signals.js';

const MOST_LISTED = 10;

function listTraces(traces: RecordedTrace[]): void {
  const listed =
    traces.length > MOST_LISTED ? traces.toSorted((a, b) => b.bytes - a.bytes).slice(0, MOST_LISTED) : traces;
  for (const { file, bytes, complete, command } of listed)
    complain(`wrote ${file}, ${formatSize(bytes)}${complete ? '' : ', incomplete'}: ${command.slice(0, 60)}`);
  if (listed.length < traces.length)
    complain(`and the smaller traces of ${traces.length - listed.length} more processes`);
}

async function recordCommand(command: string[], options: RecordOptions): Promise<void> {
  const { record } = await import('../trace/record.js');
  const descriptors = inheritedDescriptors();
  const stdio = Array.from({ length: Math.max(...descriptors) + 1 }, (_, number) =>
    descriptors.includes(number) ? number : 'ignore',
  );
  const relay = new SignalRelay();
  let endedBy: NodeJS.Signals | null = null;
  try {
    const { exitCode, signal, traces, warnings, keptEarlier } = await record(command, {
      ...options,
      stdio,
      onStart: (pid) => relay.passTo(pid),
    });
    listTraces(traces);
    for (const warning of warnings) complain(warning);
    // A file that is there and is no trace was emptied from outside, which is no failure of the command.
    const failed = traces.length === 0 && (keptEarlier || !existsSync(options.output));
    if (traces.length === 0 && !failed)
      complain(`${options.output} was emptied or replaced while it was recorded, so it holds no trace`);
    if (failed)
      complain(
        `nothing was recorded in ${options.output}. A program that is static or built with a sanitizer cannot be; otherwise check that the disk has room, and that nothing removed the trace`,
      );
    process.exitCode = (signal ? 128 + constants.signals[signal] : exitCode) || Number(failed);
    endedBy = signal;
  } finally {
    relay.end(endedBy);
  }
}

async function profileCommand(
  files: string[],
  { collapsed, ...options }: ProfileOptions & ExportOptions & { collapsed?: string },
): Promise<void> {
  const { profile } = await import('../trace/profile.js');
  const { pprof, suppressions = [] } = options;
  checkExports(options, [...files, ...suppressions], { collapsed, pprof });
  const result = await profile(files, {
    ...withoutExports(options),
    ...(collapsed !== undefined && { onStacks: (lines: Iterable<string>) => writeOutput(collapsed, lines) }),
  });
  await present(result, options, { stdoutTaken: collapsed === '-' || pprof === '-' });
}

async function diffCommand(
  files: string[],
  { to, ...options }: DiffOptions & ExportOptions & { to?: string[] },
): Promise<void> {
  if (!to && files.length !== 2)
    throw new UsageError('give an old trace and a new one; or several old ones, and the new ones after --to');
  const { diff } = await import('../trace/diff.js');
  checkExports(options, [...files, ...(to ?? []), ...(options.suppressions ?? [])]);
  const result = await diff(to ? files : files.slice(0, 1), to ?? files.slice(1), withoutExports(options));
  await present(result, options);
  if (result.check?.passed === false) process.exitCode = 1;
}

async function replayCommand(file: string, options: ReplayOptions & ExportOptions): Promise<void> {
  const { replay } = await import('../trace/replay.js');
  const { withProgress } = await import('./progress.js');
  checkExports(options, [file]);
  await present(
    await withProgress((onProgress) => replay(file, { ...withoutExports(options), onProgress })),
    options,
  );
}

async function convertCommand(
  file: string,
  { output, ...options }: ConvertOptions & { output: string },
): Promise<void> {
  const { convert } = await import('../trace/convert.js');
  for (const warning of (await convert(file, output, options)).warnings) complain(warning);
}

function reading(
  program: Command,
  name: string,
  description: string,
  [argument, meaning] = ['<file>', 'a trace, binary or text; - is stdin'],
): Command {
  return program
    .command(name)
    .description(description)
    .argument(argument, meaning)
    .option('--from <format>', 'trace, memtrace, ops, lockops or layer (default: told from the file)');
}

function withBlameOptions(command: Command): Command {
  return command
    .option('--tree', 'also sum the traces of all that each process started')
    .option(
      '--process <id or text>',
      'only those with this ID, or this in their command; may be repeated',
      repeated,
    )
    .option(
      '--symbols <path>',
      'a file, or a folder to search, with the symbols of that build; may be repeated',
      repeated,
    )
    .option('--suppressions <file>', "known leaks, in LeakSanitizer's format; may be repeated", repeated)
    .option(
      '--wrappers <a,b>',
      'functions that allocate for their callers, besides those that it finds',
      list,
    );
}

function withLockOptions(command: Command): Command {
  return command
    .option('--locks <rule>', 'which blocks count as locked: none, recorded, coarse or fine')
    .option(
      '--lock-threshold <percent>',
      'coarse: lock a block that lives for this much of the trace (default: 50)',
      decimal,
    )
    .option('--lock-rise <n>', 'fine: what a block gains on each access (default: 1)', decimal)
    .option('--lock-sink <n>', 'fine: what it loses on every other event (default: 0.5)', decimal);
}

export function addTraceCommands(program: Command): void {
  program
    .command('record')
    .description("record a command's allocations")
    .usage('-o <file> [options] -- <command...>')
    .argument('<command...>')
    .requiredOption('-o, --output <file>', 'the trace; further processes get this name and their number')
    .option('--stacks', 'with call stacks')
    .option('--sample <size>', 'take one block, with its stack, for about so many bytes, such as 512K')
    .option('--script-frames', 'with stacks that name the functions of Node, Python 3.12+ and the JVM')
    .option('--max-size <size>', 'for each trace, which then starts over from what is live')
    .option('--allocator <name>', "a name or the path of a library (default: the command's own)")
    .option('--base <name>', 'the allocator under brug or customnew')
    .option('--no-keep-symbols', 'do not copy your binaries to the cache, where they outlast a rebuild')
    .option('--accesses', 'with loads and stores, through valgrind')
    .passThroughOptions()
    .addHelpText('after', example('heapsmith record -o ls.trace --stacks -- ls -l /usr/bin'))
    .action(recordCommand);

  const traces: [string, string] = [
    '<file...>',
    'traces, binary or text, or folders of them, to be summed; - is stdin',
  ];
  withExportOptions(withBlameOptions(reading(program, 'profile', "show where a trace's memory went", traces)))
    .option('--pprof <file>', "write every stack in pprof's format; - is stdout")
    .option('--at <event>', 'take the current counts after this many events (default: the end)', count)
    .option('--collapsed <file>', 'write collapsed stacks for a flame graph; - is stdout')
    .option(
      '--weight <what>',
      'of those: allocations, bytes, peak, leaked or temporary (default: allocations)',
    )
    .addHelpText(
      'after',
      example('heapsmith profile ls.trace --html ls.html', 'heapsmith profile server.trace --tree'),
    )
    .action(profileCommand);

  withExportOptions(withBlameOptions(program.command('diff')))
    .description('rank the call sites that grew and shrank')
    .usage('[options] <old> <new>')
    .argument('<file...>', "the old and the new, each a trace, a folder of them or a profile's JSON")
    .option('--to <new...>', 'the new traces, where a side has several')
    .option('--weight <what>', 'leaked, peak, allocations or bytes (default: both leaked and peak)')
    .option('--fail-above <limit>', 'exit with 1 if the total grew by more, such as 64K or 10%')
    .addHelpText('after', example('heapsmith diff old.trace new.trace --fail-above 10% --html diff.html'))
    .action(diffCommand);

  withExportOptions(
    withLockOptions(
      withMeasureOptions(reading(program, 'replay', 'play a trace on each allocator, and rank them')),
    ),
  )
    .option('--heap-size <size>', "for heaps in a fixed buffer (default: three times the trace's peak)")
    .option('--rounds <n>', 'play the trace this often in one heap', count)
    .option('--free-percent <percent>', 'of the live blocks, freed between rounds (default: 50)', decimal)
    .option('--smallest-heap', 'search for the smallest heap that finishes (default: up to 2 million calls)')
    .option('--no-smallest-heap', 'do not')
    .option('--threads', "keep the trace's threads (default: play all calls on one)")
    .addHelpText('after', example('heapsmith replay ls.trace --rounds 5 --locks coarse --html replay.html'))
    .action(replayCommand);

  withLockOptions(reading(program, 'convert', 'convert a trace to or from text'))
    .option('-o, --output <file>', 'where to write', '-')
    .option('--to <format>', 'trace, memtrace, ops or lockops (default: memtrace for a trace, else trace)')
    .addHelpText('after', example('heapsmith convert ls.trace --to ops -o ls.ops'))
    .action(convertCommand);
}
