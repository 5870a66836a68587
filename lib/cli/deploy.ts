import type { Command } from 'commander';
import { addon } from '../addon.js';
import { catalogue, isPreloadable } from '../allocators/catalogue.js';
import {
  allocatorEnvironment,
  allocatorPath,
  asAssignments,
  roomForJemalloc,
} from '../allocators/environment.js';
import { checkCommand, obstacleTo, whyNoEffect } from '../allocators/interception.js';
import { TARGETS } from '../allocators/targets.js';
import type { Tuning } from '../choose/tuning.js';
import { CANNOT_EXECUTE, CommandError, messageOf, UsageError } from '../errors.js';
import { builtFile, cmakeDirectory, crateDirectory, examplesDirectory, includeDirectory } from '../paths.js';
import { example } from './arguments.js';
import { inheritedDescriptors, rawArguments } from './inherited.js';
import { complain, print } from './output.js';

const DIRECTORIES = new Map([
  ['include', includeDirectory],
  ['cmake', cmakeDirectory],
  ['crate', crateDirectory],
  ['examples', examplesDirectory],
]);

interface Choice {
  allocator?: string | undefined;
  base?: string;
  profile?: string;
}

async function tuningOf({ allocator, base, profile }: Choice): Promise<Tuning | undefined> {
  if (profile === undefined) return undefined;
  if (allocator !== undefined || base !== undefined)
    throw new UsageError('a tuning profile names its own allocator and base; leave those out');
  return (await import('../choose/tuning.js')).readTuning(profile);
}

async function variablesOf(choice: Choice): Promise<Record<string, string>> {
  const tuning = await tuningOf(choice);
  return tuning
    ? (await import('../choose/tuning.js')).tuningEnvironment(tuning)
    : allocatorEnvironment(choice.allocator ?? 'brug', { base: choice.base });
}

async function exportTo(
  name: string | undefined,
  {
    output,
    prefix,
    target,
    static: isStatic,
    ...choice
  }: Choice & { output: string; prefix?: string; target?: string; static?: boolean },
): Promise<void> {
  const tuning = await tuningOf({ ...choice, allocator: name });
  const { allocator = name, base = choice.base, variables } = tuning ?? {};
  if (allocator === undefined) throw new UsageError('name an allocator, such as anvil, or give --profile');
  const { exportAllocator } = await import('../allocators/export.js');
  const { recipesFor } = await import('../report/recipes.js');
  const exported = exportAllocator(allocator, output, { base, variables, prefix, target, static: isStatic });
  for (const warning of exported.warnings) complain(warning);
  print(recipesFor(exported, output));
}

/** Becomes the command, so its stdio, signals and exit status need no passing on. */
async function run(command: [string, ...string[]], choice: Choice): Promise<void> {
  const variables = await variablesOf(choice);
  // The command may turn to jemalloc while it runs, through brug.h or openHeap.
  if (variables.LD_PRELOAD) Object.assign(variables, roomForJemalloc({ ...process.env, ...variables }));
  checkCommand(command);
  const obstacle = whyNoEffect(obstacleTo(command), variables);
  if (obstacle) complain(`nothing is intercepted: ${obstacle}`);
  const { replaceProcess } = addon();
  const trace = process.env.HEAPSMITH_TRACE_FILE;
  if (trace) (await import('../trace/trace-names.js')).withdrawOwnTraces(trace);
  try {
    replaceProcess(rawArguments(command), asAssignments(variables), inheritedDescriptors());
  } catch (error) {
    throw new CommandError(
      `cannot run ${messageOf(error)}; if it is a script, check its #! line`,
      CANNOT_EXECUTE,
    );
  }
}

function pathOf(name: string): string {
  if (name.toLowerCase() === 'recorder') return builtFile('librecorder.so');
  return DIRECTORIES.get(name.toLowerCase()) ?? allocatorPath(name);
}

function helpWith(line: string): string {
  const preloadable = catalogue.filter(isPreloadable);
  const width = Math.max(...preloadable.map(({ name }) => name.length));
  const rows = preloadable.map(({ name, summary }) => `  ${name.padEnd(width)}  ${summary}\n`);
  return `\nAllocators, besides the path of any library:\n${rows.join('')}${example(line)}`;
}

export function addDeployingCommands(program: Command): void {
  const baseHelp = "the allocator under brug or customnew (default: the program's own)";
  program
    .command('run')
    .description('run a command under an allocator')
    .usage('[options] -- <command...>')
    .argument('<command...>')
    .option('--allocator <name>', 'a name or the path of a library (default: brug)')
    .option('--base <name>', baseHelp)
    .option('--profile <file>', 'what `tune` saved, in place of an allocator')
    .passThroughOptions()
    .addHelpText('after', helpWith('BRUG_STATS=1 heapsmith run --base jemalloc -- perl report.pl'))
    .action(run);

  program
    .command('path')
    .description('print the library to preload, or a directory for C++')
    .argument(
      '<name>',
      'an allocator; "include" for the headers; "cmake" for heapsmith_DIR; "crate" for Rust; "examples"; "recorder"',
    )
    .addHelpText('after', helpWith('LD_PRELOAD=$(heapsmith path brug) perl report.pl'))
    .action((name: string) => print(`${pathOf(name)}\n`));

  program
    .command('export')
    .description('copy an allocator or the recorder to a folder, for a machine with no Node')
    .argument('[name]', 'an allocator, or "recorder"')
    .option('-o, --output <folder>', 'for the library, its licence and its checksum', 'allocator')
    .option('--prefix <folder>', 'where they will be at run time (default: /opt/heapsmith)')
    .option('--target <name>', `for anvil: ${TARGETS.join(', ')} (default: the first)`)
    .option('--static', 'for anvil: its static archive and its header')
    .option('--base <name>', baseHelp)
    .option('--profile <file>', 'what `tune` saved, in place of an allocator')
    .addHelpText('after', helpWith('heapsmith export anvil -o allocator'))
    .action(exportTo);

  program
    .command('flags')
    .description("print clang-19's flags for the CustomNew pass, which it builds on first use")
    .option('--debug', 'the form that tells `record` the type of each new, and changes no allocation')
    .addHelpText('after', example('clang++-19 -O2 $(heapsmith flags) program.cpp -o program'))
    .action(async (options: { debug?: boolean }) => {
      const { compilerFlags } = await import('../compiler-pass.js');
      print(`${(await compilerFlags(options)).join(' ')}\n`);
    });

  program
    .command('env')
    .description('print KEY=value lines for a shell, Docker or systemd')
    .argument('[name]', 'an allocator')
    .option('--base <name>', baseHelp)
    .option('--profile <file>', 'what `tune` saved, in place of an allocator')
    .addHelpText('after', helpWith('env $(heapsmith env brug) perl report.pl'))
    .action(async (allocator: string | undefined, choice: Choice) => {
      if (allocator === undefined && choice.profile === undefined)
        throw new UsageError('name an allocator, such as brug, or give --profile');
      print(
        asAssignments(await variablesOf({ ...choice, allocator }))
          .map((line) => `${line}\n`)
          .join(''),
      );
    });
}
