// The programs of others that workloads run.

import { findProgram } from '../../lib/allocators/interception.js';
import type { Workload } from '../../lib/measure/workload.js';

/** A version manager's `python3` is a script, whose own start would be measured too. */
export function python(): string {
  return findProgram('/usr/bin/python3') ?? 'python3';
}

/** For a workload that needs programs besides its command. */
export function needing(...programs: string[]): Required<Pick<Workload, 'sitsOut'>> {
  const missing = programs.find((program) => !findProgram(program));
  return {
    sitsOut: () => missing && `${missing} is not installed; install that package to run this workload`,
  };
}
