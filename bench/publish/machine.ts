// The machine that results were measured on.

import { formatSeconds, formatSize } from '../../lib/units.js';
import type { Sheet } from './sheet.js';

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
  const days = [...new Set(all.map(({ measurement }) => measurement.date.slice(0, 10)))].sort();
  return `Measured on ${days.join(' and ')}, on ${described[0]}. A page fault took ${[...range].join(' to ')}.`;
}
