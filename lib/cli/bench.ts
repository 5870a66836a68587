import type { Command } from 'commander';
import type { SuiteOptions } from '../../bench/suites/index.js';
import { invalid } from '../errors.js';
import { count, example, list, withMeasureOptions } from './arguments.js';
import { checkExports, type ExportOptions, present, withExportOptions } from './output.js';

async function bench(
  name: string,
  { details, ...options }: SuiteOptions & ExportOptions & { details?: boolean },
): Promise<void> {
  const { suites } = await import('../../bench/suites/index.js');
  const { withProgress } = await import('./progress.js');
  const suite = suites.get(name.toLowerCase());
  if (!suite) throw invalid('suite', `one of ${[...suites.keys()].join(', ')}`, name);
  checkExports(options);
  await present(await withProgress((onProgress) => suite({ ...options, onProgress })), options, {
    brief: !details,
  });
}

async function report(file: string, options: ExportOptions): Promise<void> {
  const { readStored } = await import('../trace/stored.js');
  checkExports(options, [file]);
  await present(readStored(file), options, { stored: true });
}

export function addMeasuringCommands(program: Command): void {
  withExportOptions(
    withMeasureOptions(
      program
        .command('bench')
        .description('run a benchmark suite under each allocator')
        .argument(
          '<suite>',
          'general, musl, scale, cliffs, patterns, memory, realloc, layers, collections, pools, compact, trace, replay, apps, inspect or compare',
        )
        .option('--quick', 'small sizes, for a look in seconds')
        .option('--full', 'the sizes at which the targets are judged')
        .option(
          '--budget <seconds>',
          'for further rounds while a target is unclear (default: 1800 with --full and no --runs)',
          count,
        )
        .option('--max-size <size>', 'realloc: the top size of an array, such as 512M')
        .option('--seed <n>', 'cliffs: of the first program; by default a new one', count)
        .option('--programs <n>', 'cliffs: how many to make', count)
        .option('--program <text>', 'cliffs: run just this one, as a report gives it')
        .option('--details', 'realloc and scale: every table, in place of a summary')
        .option('--workloads <a,b>', 'run only these', list),
    ),
  )
    .addHelpText('after', example('heapsmith bench realloc --quick --html realloc.html'))
    .action(bench);

  withExportOptions(
    program
      .command('report')
      .description('show or convert a stored result')
      .argument('<file>', 'what --json wrote'),
  )
    .addHelpText('after', example('heapsmith report realloc.json --html realloc.html'))
    .action(report);
}
