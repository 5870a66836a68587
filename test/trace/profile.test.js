import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { parse } from 'csv-parse/sync';
import { expect, test } from 'vitest';
import { allocatorPath, profile, readReport, record, renderReport } from '../../lib/index.js';
import { launch } from '../../lib/measure/launch.js';
import { builtFile } from '../../lib/paths.js';
import { isPlumbing } from '../../lib/trace/names.js';
import { openPage } from '../support/browser.js';
import { fixture, heapsmith, native, needNativeTests, scratch, succeed } from '../support/helpers.js';

function traceOf(lines) {
  const file = join(scratch(), 'trace');
  writeFileSync(file, `${lines.join('\n')}\n`);
  return file;
}

test('the figures of a trace that can be worked out by hand', async () => {
  const file = traceOf([
    'malloc 16 100',
    'malloc 256 24',
    'free 256',
    'malloc 512 24',
    'resize 1024 300 16',
    'resize 1024 2000 1024',
    'free 1024',
    'free 9999',
  ]);
  const result = await profile(file, { at: 4 });
  expect(result.totals).toEqual({
    ...{
      allocations: 5,
      bytesAllocated: 2448,
      peakBytes: 2024,
      peakBlocks: 2,
      peakEvent: 6,
      frees: 2,
      reallocations: 2,
      bytesCopied: 100,
    },
    ...{
      leakedBlocks: 1,
      leakedBytes: 24,
      temporaryAllocations: 3,
      unknownFrees: 1,
      accesses: 0,
      events: 8,
      threads: 1,
    },
  });
  expect(result.timeline.map(({ bytes }) => bytes)).toEqual([0, 100, 124, 100, 124, 324, 2024, 24, 24]);
  expect(result.shortLifetimes.slice(0, 7)).toEqual([1, 0, 0, 0, 0, 1, 0]);
  expect(await renderReport(result, 'html')).toContain('The short-lived, one by one');
  expect(result.sizes.filter(({ count }) => count).map(({ upTo, count }) => [upTo, count])).toEqual([
    [32, 2],
    [128, 1],
    [512, 1],
    [2048, 1],
  ]);
  expect(
    result.rows.map(({ size, current, peak, bytesAtPeak }) => [size, current, peak, bytesAtPeak]),
  ).toEqual([
    [2048, 0, 0, 2000],
    [300, 0, 0, 0],
    [100, 1, 1, 0],
    [24, 1, 1, 24],
  ]);
  expect(result.reallocChains).toMatchObject([{ chains: 1, longest: 2, largestBytes: 2000 }]);
});

test('the peak row is of one moment, and the most blocks have a row of their own', async () => {
  const small = ['malloc 16 8', 'malloc 32 8', 'malloc 48 8', 'free 16', 'free 32'];
  const result = await profile(traceOf([...small, 'malloc 64 1000']));
  expect(await renderReport(result, 'terminal')).toMatch(
    /peak: .* 2 +1,008 B\n +most blocks live at once +3\n/,
  );
  const { blocksAtPeak, ...earlier } = result;
  expect(await renderReport(earlier, 'terminal')).toMatch(
    /were highest +1,008 B\n +most blocks live at once +3\n/,
  );
  expect(await renderReport(await profile(traceOf(small)), 'terminal')).not.toContain('most blocks');
});

test('the saving that it predicts for customnew is that of a real run', async () => {
  const [command, output] = [
    [builtFile('workload-objects'), 'nodes-32-48', '1000000'],
    join(scratch(), 'trace'),
  ];
  await record(command, { output, stdio: 'ignore' });
  const { advice } = await profile(output);
  const peak = async (variables) => (await launch(command, { variables }, { hugePages: false })).peakRssBytes;
  const saved = (await peak({})) - (await peak({ LD_PRELOAD: allocatorPath('customnew') }));
  expect(advice.find(({ remedy }) => remedy === 'customnew').savedBytes / saved).toBeCloseTo(1, 1);
  expect(
    advice
      .filter(({ remedy }) => remedy === 'pool')
      .map(({ subject }) => subject)
      .sort(),
  ).toEqual(['blocks of 32 bytes', 'blocks of 48 bytes']);
});

test('the copying that it says Brug would spare, Brug spares', async (context) => {
  needNativeTests(context);
  const [command, output] = [[native('main-recorded'), 'grow'], join(scratch(), 'trace')];
  await record(command, { output, stacks: true });
  const { advice, totals } = await profile(output);
  const { subject, savedBytes } = advice.find(({ remedy }) => remedy === 'brug');
  expect(subject).toContain('grow_in_turn');
  const { stderr } = succeed(command, { env: { LD_PRELOAD: allocatorPath('brug'), BRUG_STATS: '1' } });
  expect((totals.bytesCopied - Number(/bytes_copied=(\d+)/.exec(stderr)[1])) / savedBytes).toBeCloseTo(1, 1);
});

test.for([
  ['void std::vector<int, std::allocator<int> >::_M_realloc_insert<int const&>(int*, int const&)', true],
  ['std::map<int, int>::operator[](int&&)', true],
  ['operator new(unsigned long)', true],
  ['xmalloc', true],
  ['std::vector<int> load<int>(char const*)', false],
  ['(anonymous namespace)::grow_with_realloc(std::vector<int>&)', false],
])('%s only allocates for its caller: %s', ([name, expected]) => expect(isPlumbing(name)).toBe(expected));

test('version 1 of a trace and of a profile still open', async () => {
  const stored = readReport(fixture('profile-v1.json'));
  expect(stored).toEqual(JSON.parse(readFileSync(fixture('profile-v1.json'), 'utf8')));
  const { totals, rows, complete } = await profile(fixture('trace-v1.trace'));
  expect([totals, complete]).toEqual([stored.totals, true]);
  expect(rows.map(({ type }) => type)).toContain('game::Board');
  expect(heapsmith(['report', fixture('profile-v1.json')]).stdout).toMatch(/game::Board +game::successors/);
});

const AWKWARD = '=vector<pair<int,int>></script><i id="x">,';

function awkward() {
  const stored = readReport(fixture('profile-v1.json'));
  stored.rows[1].type = stored.rows[2].function = stored.command = AWKWARD;
  return stored;
}

test('names stay text in CSV and Markdown', async () => {
  expect(parse(await renderReport(awkward(), 'csv'), { columns: true })[1].type).toBe(`'${AWKWARD}`);
  expect(await renderReport(awkward(), 'markdown')).toContain('vector\\<pair\\<int,int\\>\\>');
});

test('the page sorts, filters, moves through time and keeps names as text', async (context) => {
  const { page, troubles } = await openPage(context, awkward());
  const column = async (name) => {
    const index = (await page.locator('#rows th').allTextContents()).indexOf(name);
    return page.locator(`#rows td:nth-child(${index + 1})`).allTextContents();
  };
  expect(await column('type')).toContain(AWKWARD);
  expect(await page.locator('#x').count()).toBe(0);
  // Nothing was freed, so there are no charts of lifetimes.
  expect(await page.locator('.for-wide > svg').count()).toBe(3);

  await page.getByLabel('Type').fill('BOARD');
  await page.getByRole('button', { name: 'size', exact: true }).click();
  const falling = await column('size');
  await page.getByRole('button', { name: 'size', exact: true }).click();
  expect([falling.length > 0, await column('size')]).toEqual([true, falling.toSorted((a, b) => a - b)]);
  expect(new Set(await column('current'))).toEqual(new Set(['1']));
  await page.getByLabel('Moment').fill('0');
  expect(new Set([...(await column('current')), ...(await column('peak'))])).toEqual(new Set(['0']));
  await page.getByLabel('Function').fill('no such function');
  expect(await column('size')).toEqual([]);
  expect(troubles).toEqual([]);
});
