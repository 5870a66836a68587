import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { libraryVersion } from '../../lib/allocators/version.js';
import { allocatorPath, benchRealloc, renderReport } from '../../lib/index.js';
import { enter } from '../../lib/measure/entrants.js';
import { hugePageMode } from '../../lib/measure/machine.js';
import { measurementReport } from '../../lib/report/measurement-tables.js';
import { fixture, heapsmith, needPeers, needTool, scratch, succeed } from '../support/helpers.js';

test.for([
  [209, '2.0.9', '-O2'],
  [3010, '3.0.10', '-O0'],
  [30403, '3.4.3', '-fcf-protection'],
])("mimalloc's %i is read as %s, without running the library", ([number, version, flag]) => {
  const library = join(scratch(), 'a.so');
  succeed(['cc', '-shared', '-fPIC', flag, `-DVERSION=${number}`, fixture('versioned.c'), '-o', library]);
  expect(libraryVersion(library)).toBe(`mimalloc ${version}`);
});

test('each peer states its version, and any other library has a digest', (context) => {
  needPeers(context);
  expect(
    ['jemalloc', 'mimalloc', 'tcmalloc', 'brug'].map((name) => libraryVersion(allocatorPath(name))),
  ).toEqual([
    expect.stringMatching(/^jemalloc \d+\.\d+\.\d+/),
    expect.stringMatching(/^mimalloc \d+\.\d+\.\d+$/),
    expect.stringMatching(/^gperftools \d+\.\d+/),
    expect.stringMatching(/^libbrug\.so sha256:\w{8}$/),
  ]);
  const cut = join(scratch(), 'cut.so');
  writeFileSync(cut, readFileSync(allocatorPath('mimalloc')).subarray(0, 5000));
  expect(libraryVersion(cut)).toMatch(/^cut\.so sha256:/);
});

test("every table gives the versions, and a base's with them", async (context) => {
  needPeers(context);
  const measurement = await benchRealloc({
    quick: true,
    runs: 1,
    workloads: ['double', 'threads-1'],
    allocators: ['glibc', 'brug'],
    base: 'mimalloc',
  });
  const { version } = measurement.allocators[1];
  expect(version).toMatch(/ over mimalloc .*\d/);
  const tables = measurementReport(measurement).tables.filter(({ title }) => title !== 'Verdict');
  expect(tables).toHaveLength(5);
  for (const table of tables) expect(JSON.stringify(table)).toContain(version);
  expect(await renderReport(measurement, 'csv')).toContain(version);
});

test('mimalloc-thp gets huge pages, as a variant too', (context) => {
  needPeers(context);
  needTool(context, 'perl');
  const variant = { name: 'variant', allocator: 'mimalloc-thp', variables: {} };
  expect(enter([variant], { allocators: [] })[0].contender.variables).toMatchObject({
    MIMALLOC_LARGE_OS_PAGES: '1',
  });

  context.skip(hugePageMode() !== 'madvise', 'huge pages are not in madvise mode');
  context.skip(
    libraryVersion(allocatorPath('mimalloc')).startsWith('mimalloc 3.0.'),
    'mimalloc 3.0 never asks for them',
  );
  // Whether the kernel has a huge page to give is not ours to test, so this looks for the advice.
  const script = '$text = "x" x 8e6; open SMAPS, "/proc/self/smaps"; print <SMAPS>';
  expect(heapsmith(['run', '--allocator', 'mimalloc-thp', '--', 'perl', '-e', script]).stdout).toMatch(
    /^VmFlags:.* hg/m,
  );
});
