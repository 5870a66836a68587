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
import {
  count,
  decimal,
  example,
  parseFigure,
  repeated,
  withAllocatorsOption,
  withMeasureOptions,
} from './arguments.js';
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
  brief = false,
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
    const { signal } = stopper;
    const measurement = await withProgress((onProgress) => work({ input, onProgress, signal }));
    await present(measurement, options, { interrupted: signal.aborted, brief });
  });
}

/** As commander gathers the flags that may be repeated. */
interface Repeated {
  figure?: string[];
  variant?: string[];
}

function withLists<Options extends Repeated>({
  figure,
  variant,
  ...options
}: Options): Omit<Options, keyof Repeated> & Pick<CompareOptions, 'figures' | 'variants'> {
  return { ...options, figures: figure?.map(parseFigure), variants: variant };
}

async function compareCommand(
  command: string[],
  options: CompareOptions & ExportOptions & Repeated & { check?: string },
): Promise<void> {
  const { compare } = await import('../choose/compare.js');
  checkExports(
    options,
    [options.input, options.check].filter((file) => file !== undefined),
  );
  const own = withLists(withoutExports(options));
  await measureCommand(options, async (shared) => {
    const measurement = await compare(command, { ...own, ...shared });
    if (measurement.check?.passed === false) process.exitCode ??= 1;
    return measurement;
  });
}

async function tuneCommand(
  command: string[],
  { details, ...options }: TuneOptions & ExportOptions & Repeated & { details?: boolean },
): Promise<void> {
  const { tune, UnsavedTuning } = await import('../choose/tune.js');
  checkExports(options, options.input ? [options.input] : [], { output: options.output });
  const own = withLists(withoutExports(options));
  await measureCommand(
    options,
    async (shared) => {
      const { tuning, savedAs, ...measurement } = await tune(command, { ...own, ...shared }).catch(
        (error: unknown) => {
          if (!(error instanceof UnsavedTuning)) throw error;
          complain(error.message);
          return error.result;
        },
      );
      complain(tuning && savedAs ? `saved ${tuning.allocator} to ${savedAs}` : 'no tuning profile is saved');
      if (!savedAs) process.exitCode ??= 1;
      return measurement;
    },
    !details,
  );
}

function choosing(program: Command, name: string, description: string): Command {
  return program
    .command(name)
    .description(description)
    .usage('[options] -- <command...>')
    .argument('<command...>')
    .option('--goal <goal>', 'time, memory (the peak), mean-memory, resting-memory or load (default: time)')
    .option('--load <command>', 'the command is a server, and this shell command puts it to work')
    .option('--ready <command>', 'succeeds once the server is ready (default: when it listens)')
    .option(
      '--figure <spec>',
      "NAME=higher:PATTERN or NAME=lower:PATTERN, read from the load's output; repeatable",
      repeated,
    )
    .option('--rest <seconds>', 'of quiet after the work (default: 5 for resting-memory, or else 0)', decimal)
    .option('--variant <spec>', 'one more contender, as LABEL=ALLOCATOR,KEY=value,…; repeatable', repeated)
    .option('--warmup <n>', 'runs that are not measured (default: 1)', count)
    .option('--time-limit <seconds>', 'for each run (default: 600)', count)
    .option('--prepare <command>', 'a shell command to run before each run')
    .option('--ignore-output', 'let stdout differ between allocators, as it does if it holds times or sizes')
    .option('--input <file>', "each run's stdin (default: a copy of what is piped in)")
    .passThroughOptions();
}

export function addChoosingCommands(program: Command): void {
  withExportOptions(
    withMeasureOptions(
      choosing(program, 'compare', 'run your command under each allocator, and say which to use'),
    )
      .option('--check <file>', 'exit with 1 on a clear regression against what --json stored')
      .option('--tolerance <percent>', 'by which --check lets a figure be worse (default: 10)', decimal),
  )
    .addHelpText(
      'after',
      example(
        'heapsmith compare --runs 20 -- perl report.pl',
        "heapsmith compare --prepare 'make clean' --allocators glibc,mimalloc -- make",
        'heapsmith compare --goal resting-memory --load ./clients -- ./server',
        'heapsmith compare --check before.json -- perl report.pl',
      ),
    )
    .action(compareCommand);

  withExportOptions(
    withAllocatorsOption(
      choosing(program, 'tune', 'search allocators and their settings for your command, and save the best'),
    )
      .option('-o, --output <file>', 'the tuning profile, for run, env and export', 'heapsmith-tuning.json')
      .option('--budget <seconds>', 'for the whole search (default: 60, or 600 with --load)', count)
      .option('--max-memory <size>', 'a cap on the peak memory, such as 512M')
      .option('--details', 'every table, in place of a summary'),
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
