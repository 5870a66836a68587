import { CLIFF_GROUPS, PROMISED, standingsOf } from '../measure/promise.js';
import type { Measurement } from '../measure/result.js';
import { ratiosChart } from './charts.js';
import { cliffsTables, judgedAllocators } from './cliffs-tables.js';
import { section } from './page.js';

/** Every program under every allocator. */
export function cliffsChart(measurement: Measurement): string {
  const clouds = judgedAllocators(measurement).map((name) => ({
    name,
    colour: measurement.allocators.findIndex((each) => each.name === name),
    values: standingsOf(measurement, name, CLIFF_GROUPS.drawn)
      .filter(({ worst }) => worst !== Infinity)
      .map(({ ratios }): [number, number] => [ratios.time, Math.max(ratios.peak, ratios.resting)]),
  }));
  return ratiosChart(
    'Each program against glibc',
    clouds,
    ['CPU time less 20 ms', 'memory at its peak or at rest, less 8 MiB'],
    PROMISED,
  );
}

/** Nothing for another suite. */
export function cliffsSections(measurement: Measurement): string[] {
  return cliffsTables(measurement).map((table, index) =>
    section(table, () => (index === 0 ? [cliffsChart(measurement)] : [])),
  );
}
