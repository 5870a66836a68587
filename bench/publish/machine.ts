// The machine that results were measured on.

import { formatSeconds, formatSize } from '../../lib/units.js';
import type { Sheet } from './sheet.js';

/** Suites whose figures name their own machine, and are compared with no others. */
export const MEASURED_APART = ['musl', 'inspect', 'trace'];

/** Throws unless they are all of one. */
export function machineOf(all: readonly Sheet[]): string {
  const machines = all.map(({ measurement }) => measurement.machine);
  const described = machines.map(
    ({ cores, cpu, memoryBytes, system, kernel, glibc, node, hugePages }) =>
      `${cores} cores of an ${cpu} and ${formatSize(memoryBytes)}; ${system}, Linux ${kernel.replace(/-.*/, '')}, glibc ${glibc} and Node ${node}; huge pages set to \`${hugePages}\``,
  );
  if (new Set(described).size > 1)
    throw new Error(`the results are of several machines:\n${[...new Set(described)].join('\n')}`);
  const faults = machines.map(({ pageFaultSeconds }) => pageFaultSeconds);
  const range = new Set([Math.min(...faults), Math.max(...faults)].map(formatSeconds));
  return `${described[0]}. A page fault took ${[...range].join(' to ')}.`;
}
