import { expect, test } from 'vitest';
import { scaleTargets } from '../../bench/suites/scale-targets.js';
import { scaleWorkloads } from '../../bench/suites/scale-workloads.js';
import { summarize } from '../../lib/measure/statistics.js';
import { scaleSummaries } from '../../lib/report/scale-tables.js';
import { measurementFrom, named } from '../support/measurements.js';

const QUIET = {
  calls: 2e6,
  busySeconds: 1,
  processLocks: 0,
  processLockSeconds: 0,
  memoryCalls: 0,
  memoryCallSeconds: 0,
  freesByMap: 0,
};

const rates = (anvil, current) => ({
  anvil: { callsPerSecond: anvil },
  current: { callsPerSecond: current },
});
const counts = (figures) => ({ 'anvil-counting': { ...QUIET, ...figures } });

/** Each cell is a status, or its figures. */
function measurementOf(cells) {
  const measurement = measurementFrom(cells, {
    listed: { anvil: ['general', '0.1.0'], current: ['custom', 'mimalloc 3.4.3'] },
    figuresOf: (figures) => ({
      figures: Object.fromEntries(
        Object.entries(figures).map(([name, median]) => [name, summarize([median])]),
      ),
    }),
  });
  const workloads = scaleWorkloads('default', 2).filter(({ name }) => name in cells);
  expect(workloads).toHaveLength(measurement.workloads.length);
  return { ...measurement, workloads, machine: { cores: 2 } };
}

const CELLS = {
  'pairs-16-x1': rates(400, 100),
  'pairs-16-x2': rates(600, 200),
  'pairs-16-x16': rates(1, 200),
  'mixed-32k-x1': rates(100, 100),
  'mixed-32k-x2': rates(150, 200),
  'mixed-32k-x1-beside-63': rates(100, 100),
  'mixed-32k-x1-beside-1000': rates(80, 20),
  'pairs-16-x2-counts-real': counts({ processLocks: 150, memoryCalls: 30, processLockSeconds: 0.5 }),
  'pairs-16-x64-counts-pretended': counts({
    processLocks: 20,
    processLockSeconds: 0.003,
    memoryCallSeconds: 0.002,
  }),
  'mixed-32k-x64-counts-pretended': counts({}),
  'spread-64-x1-counts-real': counts({ freesByMap: 10_000, memoryCalls: 1e6 }),
};

test.for([
  [/second thread/, 0.75, false],
  [/one thread, geometric/, 0.5, true],
  [/two threads, geometric/, 2 / 3, true],
  [/on either/, 4 / 3, false],
  [/in a million/, 90, true],
  [/share of a run/, 0.5, false],
  [/sleeping/, 1.25, false],
  [/quick path/, 99.5, true],
])('the target %s comes to %d', ([pattern, measured, met]) => {
  expect(named(scaleTargets(measurementOf(CELLS)), pattern)).toMatchObject({
    measured: expect.closeTo(measured),
    met,
  });
});

test('a failed run misses the targets that need it, and no other', () => {
  const targets = scaleTargets(
    measurementOf({ ...CELLS, 'mixed-32k-x64-counts-pretended': { 'anvil-counting': 'failed' } }),
  );
  expect(targets.filter(({ failed }) => failed).map(({ name }) => name)).toEqual([
    expect.stringContaining('in a million'),
    expect.stringContaining('share of a run'),
  ]);
});

test('the projected cores are 1 over the share, up to a cap', () => {
  const [{ rows }] = scaleSummaries(measurementOf(CELLS));
  expect(rows.map(({ cells }) => [cells[0], ...cells.slice(-2)])).toEqual([
    ['pairs-16', '10', '200'],
    ['mixed-32k', '0', '>1,024'],
  ]);
});
