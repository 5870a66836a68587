#!/usr/bin/env node
import { Command, CommanderError } from 'commander';
import { heapsmithVersion } from '../allocators/locate.js';
import { CommandError, HeapsmithError, UsageError } from '../errors.js';
import { removeScratches } from '../files.js';
import { addMeasuringCommands } from './bench.js';
import { addChoosingCommands } from './choose.js';
import { addDeployingCommands } from './deploy.js';
import { addDoctorCommand } from './doctor.js';
import { addInspectingCommands } from './inspect.js';
import { complain } from './output.js';
import { addTraceCommands } from './trace.js';

const USAGE_ERROR = 2;

const program = new Command('heapsmith')
  .description('Finds, builds and deploys the right memory allocator for a Linux x86_64 program.')
  .version(heapsmithVersion())
  .enablePositionalOptions()
  .showHelpAfterError('Add --help for usage.')
  .exitOverride();
addChoosingCommands(program);
addDeployingCommands(program);
addInspectingCommands(program);
addMeasuringCommands(program);
addTraceCommands(program);
addDoctorCommand(program);

// Unless a command deals with the signal itself, it ends the process as usual, with nothing left behind.
for (const signal of ['SIGINT', 'SIGTERM', 'SIGHUP'] as const) {
  const end = (): void => {
    if (process.listenerCount(signal) > 1) return;
    removeScratches();
    process.off(signal, end).kill(process.pid, signal);
  };
  process.on(signal, end);
}

try {
  await program.parseAsync();
} catch (error) {
  if (error instanceof CommanderError) {
    process.exitCode = error.exitCode === 0 ? 0 : USAGE_ERROR;
  } else if (error instanceof HeapsmithError) {
    // The functions name an option in camel case.
    complain(
      error.message.replace(
        /^[a-z]+(?:[A-Z][a-z]+)+(?=: expected)/,
        (name) => `--${name.replace(/[A-Z]/g, '-$&').toLowerCase()}`,
      ),
    );
    process.exitCode =
      (error instanceof CommandError && error.status) || (error instanceof UsageError ? USAGE_ERROR : 1);
  } else {
    throw error;
  }
}
