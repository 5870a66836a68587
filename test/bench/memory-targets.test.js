import { expect, test } from 'vitest';
import { steadyFigures } from '../../bench/suites/memory-shapes.js';
import { memoryTargets } from '../../bench/suites/memory-targets.js';
import { summarize } from '../../lib/measure/statistics.js';
import { Timeline } from '../../lib/measure/timeline.js';
import { measurementFrom, named } from '../support/measurements.js';

const MiB = 1 << 20;
const LISTED = {
  anvil: ['general', '0.1.0'],
  brug: ['growth', '0.1.0'],
  'glibc-lean': ['lean', '2.36'],
  'jemalloc-lean': ['lean', '5.3.0-1'],
  current: ['custom', 'mimalloc 3.4.3'],
  yesterday: ['custom', 'libanvil.so sha256:01234567'],
};

/** Each cell is a status, or the medians of its figures. */
const targetsOf = (cells, group) =>
  memoryTargets(
    measurementFrom(cells, {
      group,
      listed: LISTED,
      settings: { latencySize: 200 },
      figuresOf: ({ seconds, ...figures }) => ({
        seconds: summarize([seconds]),
        figures: Object.fromEntries(
          Object.entries(figures).map(([name, median]) => [name, summarize([median])]),
        ),
      }),
    }),
  );
const verdicts = (targets) => targets.map(({ measured, met }) => [measured, met]);

test("each burst may rest at jemalloc-lean's RSS and 8 MiB, whoever else is leaner", () => {
  const row = (mebibytes) => ({
    glibc: { restingBytes: MiB },
    'jemalloc-lean': { restingBytes: 10 * MiB },
    anvil: { restingBytes: mebibytes * MiB },
  });
  const targets = targetsOf({ a: row(18), b: row(18.5), c: row(4) }, 'after a burst');
  expect(verdicts(targets)).toEqual([
    [8, true],
    [8.5, false],
    [-6, true],
  ]);
  expect(targets[1].name).toMatch(/, b$/);
});

test("a service's memory and time are both against its own leanest peer", () => {
  const ours = { brug: { meanBytes: 1, seconds: 1 }, yesterday: { meanBytes: 1, seconds: 1 } };
  const targets = targetsOf(
    {
      a: {
        ...ours,
        mimalloc: 'skipped',
        glibc: { meanBytes: 300, seconds: 1 },
        'glibc-lean': { meanBytes: 100, seconds: 8 },
        anvil: { meanBytes: 105, seconds: 8 },
      },
      b: {
        ...ours,
        current: { meanBytes: 50, seconds: 2 },
        'glibc-lean': { meanBytes: 100, seconds: 8 },
        anvil: { meanBytes: 53, seconds: 3 },
      },
    },
    'services',
  );
  expect(verdicts(targets)).toEqual([
    [1.05, true],
    [1, true],
    [1.06, false],
    [1.5, false],
  ]);
});

test.for([
  ['steady', /steady/, { earlyBytes: 100, lateBytes: 102 }, 1.02, true],
  ['steady', /steady/, { earlyBytes: 100, lateBytes: 103 }, 1.03, false],
  ['latency', /percentile/, { tailCallSeconds: 4 }, 1, true],
  ['latency', /percentile/, { tailCallSeconds: 5 }, 1.25, false],
  ['latency', /given back/, { givenBackBytes: 100 }, 50, true],
  ['latency', /given back/, { givenBackBytes: 0 }, 0, false],
  ['redis', /snapshot/, { snapshotBytes: 110 }, 1.1, true],
  ['redis', /snapshot/, { snapshotBytes: 111 }, 1.11, false],
  ['quiet', /wake-ups/, { wakeUps: 0, otherThreads: 1 }, 0, true],
  ['quiet', /wake-ups/, { wakeUps: 1, otherThreads: 0 }, 1, false],
  ['quiet', /threads/, { wakeUps: 1, otherThreads: 0 }, 0, true],
  ['quiet', /threads/, { wakeUps: 0, otherThreads: 1 }, 1, false],
])('on %s the target %s, with %j, measures %d', ([workload, pattern, anvil, measured, met]) => {
  const peers = {
    'jemalloc-lean': { tailCallSeconds: 4, snapshotBytes: 1 },
    own: { tailCallSeconds: 1, snapshotBytes: 100 },
  };
  expect(named(targetsOf({ [workload]: { ...peers, anvil } }), pattern)).toMatchObject({ measured, met });
});

test('a failure misses the targets that need it, be it ours or that of a peer', () => {
  const fine = { restingBytes: 1, meanBytes: 1, seconds: 1 };
  const failedIn = (row, group) =>
    targetsOf({ a: row }, group).map(({ met, failed }) => [met, failed[0].allocator]);
  expect(failedIn({ 'jemalloc-lean': fine, anvil: 'failed' }, 'after a burst')).toEqual([[false, 'anvil']]);
  expect(failedIn({ 'jemalloc-lean': fine, glibc: 'failed', anvil: fine }, 'services')).toEqual([
    [false, 'glibc'],
    [false, 'glibc'],
  ]);
});

test('a target is left out where Anvil or its peer was not entered', () => {
  const fine = { restingBytes: 1, meanBytes: 1, seconds: 1 };
  expect(targetsOf({ a: { 'jemalloc-lean': 'failed' } }, 'after a burst')).toEqual([]);
  expect(targetsOf({ a: { glibc: fine, anvil: fine } }, 'after a burst')).toEqual([]);
  expect(targetsOf({ a: { anvil: fine } }, 'services')).toEqual([]);
});

test('ten minutes of steady load are judged by the second and the last', () => {
  const samples = Array.from({ length: 12 }, (_, minute) => ({
    seconds: 5 + 60 * minute,
    bytes: minute + 1,
  }));
  expect(steadyFigures(new Timeline(samples, { begin: 5, end: 605 }))).toEqual({
    earlyBytes: 2,
    lateBytes: 10,
  });
});
