import { once } from 'node:events';
import { createReadStream, createWriteStream, existsSync, fstatSync, statSync } from 'node:fs';
import { constants } from 'node:os';
import { join } from 'node:path';
import { pipeline } from 'node:stream/promises';
import { setTimeout } from 'node:timers/promises';
import type { Command } from 'commander';
import type { CommandOptions } from '../choose/command.js';
import type { CompareOptions } from '../choose/compare.js';
import type { TuneOptions } from '../choose/tune.js';
import { UsageError } from '../errors.js';
import { inScratch } from '../files.js';
import type { Measurement } from '../measure/result.js';
import { GiB } from '../units.js';
import { count, example, withAllocatorsOption, withMeasureOptions } from './arguments.js';
import {
  checkExports,
  complain,
  type ExportOptions,
  present,
  withExportOptions,
  withoutExports,
} from './output.js';

/** A pipe that a parent has merely left open must not hang the command. */
const PATIENCE_MS = 1000;

async function stdinHasData(): Promise<boolean> {
  if (fstatSync(0).isCharacterDevice()) return false;
  const spoke = await Promise.race([
    once(process.stdin, 'readable'),
    setTimeout(PATIENCE_MS, undefined, { ref: false }),
  ]);
  if (spoke) return true;
  process.stdin.destroy();
  complain('nothing came on stdin within a second, so the command gets none; --input - waits for it');
  return false;
}

async function* limited(chunks: AsyncIterable<Buffer>): AsyncIterable<Buffer> {
  let bytes = 0;
  for await (const chunk of chunks) {
    bytes += chunk.length;
    if (bytes > GiB)
      throw new UsageError('more than 1 GiB came on stdin; save it to a file, and give that as --input');
    yield chunk;
  }
}

/** Each run needs the same input, so what can be read only once is kept in a file. */
async function inputFile(input: string | undefined, scratch: string): Promise<string | undefined> {
  const piped = input !== undefined && existsSync(input) && statSync(input).isFIFO();
  if (!piped && input !== '-' && (input !== undefined || !(await stdinHasData()))) return input;
  await pipeline(
    piped ? createReadStream(input) : process.stdin,
    limited,
    createWriteStream(join(scratch, 'input')),
  );
  return join(scratch, 'input');
}

/** A signal ends the runs, and what has been measured is still shown. */
async function measureCommand(
  options: CommandOptions & ExportOptions,
  work: (shared: CommandOptions) => Promise<Measurement>,
): Promise<void> {
  const { withProgress } = await import('./progress.js');
  await inScratch(async (scratch) => {
    const input = await inputFile(options.input, scratch);
    const stopper = new AbortController();
    for (const signal of ['SIGINT', 'SIGTERM', 'SIGHUP'] as const) {
      process.on(signal, () => {
        process.exitCode = 128 + constants.signals[signal];
        stopper.abort();
      });
    }
    await present(
      await withProgress((onProgress) => work({ input, onProgress, signal: stopper.signal })),
      options,
    );
  });
}

async function compareCommand(command: string[], options: CompareOptions & ExportOptions): Promise<void> {
  const { compare } = await import('../choose/compare.js');
  checkExports(options, options.input ? [options.input] : []);
  await measureCommand(options, (shared) => compare(command, { ...withoutExports(options), ...shared }));
}

async function tuneCommand(command: string[], options: TuneOptions & ExportOptions): Promise<void> {
  const { tune } = await import('../choose/tune.js');
  checkExports(options, options.input ? [options.input] : [], { output: options.output });
  await measureCommand(options, async (shared) => {
    const { tuning, ...measurement } = await tune(command, { ...withoutExports(options), ...shared });
    complain(tuning ? `saved ${tuning.allocator} to ${options.output}` : 'no profile is saved');
    if (!tuning) process.exitCode ??= 1;
    return measurement;
  });
}

function choosing(program: Command, name: string, description: string): Command {
  return program
    .command(name)
    .description(description)
    .usage('[options] -- <command...>')
    .argument('<command...>')
    .option('--warmup <n>', 'runs that are not measured (default: 1)', count)
    .option('--time-limit <seconds>', 'for each run (default: 600)', count)
    .option('--prepare <command>', 'a shell command to run before each run')
    .option('--input <file>', "each run's stdin (default: a copy of what is piped in)")
    .passThroughOptions();
}

export function addChoosingCommands(program: Command): void {
  withExportOptions(
    withMeasureOptions(
      choosing(program, 'compare', 'run your command under each allocator, and say which to use'),
    ),
  )
    .addHelpText(
      'after',
      example(
        'heapsmith compare --runs 20 -- perl report.pl',
        "heapsmith compare --prepare 'make clean' --allocators glibc,mimalloc -- make",
      ),
    )
    .action(compareCommand);

  withExportOptions(
    withAllocatorsOption(
      choosing(program, 'tune', 'search allocators and their settings for your command, and save the best'),
    )
      .option('-o, --output <file>', 'the profile, for run and env', 'heapsmith-tuning.json')
      .option('--budget <seconds>', 'for the whole search (default: 60)', count)
      .option('--goal <goal>', 'time or memory (default: time)')
      .option('--max-memory <size>', 'a cap on the peak RSS, such as 512M'),
  )
    .addHelpText(
      'after',
      example(
        'heapsmith tune --budget 120 --max-memory 1G -o report.json -- perl report.pl',
        'heapsmith run --profile report.json -- perl report.pl',
      ),
    )
    .action(tuneCommand);
}
