import { existsSync, readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { readTuning, tune } from '../../lib/index.js';
import { fixture, heapsmith, needPeers, needTool, scratch } from '../support/helpers.js';

// These commands choose their own time and size from the environment, so the right answer is known.
const SMALL_CACHE = '$ENV{BRUG_CACHE_SIZE} eq "0"';
const perl = (bytes, seconds = 0) => [
  'perl',
  '-e',
  `$text = "x" x (${bytes}); select undef, undef, undef, ${seconds}`,
];

test('it finds a setting, confirms it on fresh runs, and saves a profile that run and env take', (context) => {
  needTool(context, 'perl');
  needPeers(context);
  const cwd = scratch();
  const command = perl(`${SMALL_CACHE} ? 1 : $ENV{LD_PRELOAD} =~ /libbrug/ ? 1e6 : 4e6`);
  const { stdout } = heapsmith(
    ['tune', '--goal', 'memory', '--budget', '12', '--json', '-', '--', ...command],
    { cwd },
  );
  const { verdict, workloads } = JSON.parse(stdout);
  expect([verdict.winner, workloads.at(-1).name]).toEqual([
    expect.stringContaining('BRUG_CACHE_SIZE=0'),
    'confirmation',
  ]);
  expect(verdict.deploy[0]).toMatch(/heapsmith run --profile heapsmith-tuning.json -- perl/);
  expect(heapsmith(['run', '--profile', 'heapsmith-tuning.json', '--', 'env'], { cwd }).stdout).toMatch(
    /^BRUG_CACHE_SIZE=0$/m,
  );
});

test('a winner of the search that fresh runs do not bear out is not recommended', async (context) => {
  needTool(context, 'perl');
  const flag = join(scratch(), 'confirming');
  const onProgress = ({ workload }) => workload === 'confirmation' && writeFileSync(flag, '');
  const { verdict, tuning } = await tune(perl(`($ENV{LD_PRELOAD} xor -e "${flag}") ? 1 : 4e6`), {
    goal: 'memory',
    budget: 5,
    onProgress,
  });
  expect([verdict.winner, verdict.deploy, tuning.allocator, existsSync(flag)]).toEqual([
    null,
    [],
    'glibc',
    true,
  ]);
  expect(verdict.text).toContain('nothing beats the default');
});

test('a memory cap rules out what is quicker but too large', async (context) => {
  needTool(context, 'perl');
  const brug = '$ENV{LD_PRELOAD} =~ /libbrug/';
  const { verdict, tuning } = await tune(perl(`${brug} ? 1 : 24e6`, `${brug} ? 0.1 : 0`), {
    maxMemory: '20M',
    budget: 12,
  });
  expect([tuning.allocator, tuning.base].join()).toContain('brug');
  expect(verdict.text).toContain('over the cap');
});

test('where nothing fits the cap, it fails and saves nothing; output that varies fails no candidate', (context) => {
  needTool(context, 'perl');
  const cwd = scratch();
  const args = [
    'tune',
    '--max-memory',
    '1M',
    '--budget',
    '4',
    '--json',
    '-',
    '--',
    'perl',
    '-e',
    'print rand',
  ];
  const { status, stdout } = heapsmith(args, { cwd });
  expect([status, readdirSync(cwd), stdout.includes('output differs')]).toEqual([1, [], false]);
  expect(JSON.parse(stdout).verdict.text).toContain('nothing stays within 1 MiB');
});

test('version 1 of a profile still works, however it was saved', () => {
  const text = readFileSync(fixture('tuning-v1.json'), 'utf8');
  const file = join(scratch(), 'profile');
  writeFileSync(
    file,
    Buffer.from(`\ufeff${text.replaceAll('\n', '\r\n').replace('"brug"', '"Brug"')}`, 'utf16le'),
  );
  expect(readTuning(file)).toEqual(JSON.parse(text));
  expect(heapsmith(['env', '--profile', file]).stdout).toMatch(
    /^LD_PRELOAD=.*libcustomnew.so:.*libbrug.so\nBRUG_CACHE_SIZE=512M\nCUSTOMNEW_THRESHOLD=512\n$/,
  );
});

test('version 2 of a profile works', () => {
  expect(heapsmith(['env', '--profile', fixture('tuning-v2.json')]).stdout).toMatch(
    /^LD_PRELOAD=.*libanvil.so\nANVIL_WARM_MS=5000\n$/,
  );
});

test('version 3 of a profile works', (context) => {
  needPeers(context);
  expect(heapsmith(['env', '--profile', fixture('tuning-v3.json')]).stdout).toMatch(
    /^LD_PRELOAD=.*libjemalloc.*\nMALLOC_CONF=background_thread:true,.*,narenas:1,dirty_decay_ms:0\n$/,
  );
});

test("it finds a stock allocator's setting, which takes version 3", async (context) => {
  needTool(context, 'perl');
  const output = join(scratch(), 'profile');
  await tune(perl('$ENV{MALLOC_ARENA_MAX} == 2 ? 1 : 4e6'), {
    allocators: ['glibc'],
    goal: 'memory',
    budget: 8,
    output,
  });
  expect(readTuning(output)).toMatchObject({
    schema: 3,
    allocator: 'glibc',
    variables: { MALLOC_ARENA_MAX: '2' },
  });
});

test('the budget ends runs that have grown slow, and a command that works once gets no profile', async () => {
  const flag = join(scratch(), 'slow');
  const onProgress = ({ workload }) => workload === 'confirmation' && writeFileSync(flag, '');
  const slowing = await tune(['sh', '-c', `[ ! -e ${flag} ] || sleep 0.9`], {
    allocators: ['lea'],
    budget: 3,
    onProgress,
  });
  expect(slowing.verdict.text).toMatch(/^inconclusive/);
  const once = await tune(['mkdir', join(scratch(), 'made')], { budget: 30 });
  expect([once.verdict.outcome, once.tuning]).toEqual(['not-repeatable', null]);
});

test.for([
  [{ schema: 5 }, /schema 5.*Upgrade/],
  [{ variables: { MALLOC_ARENA_MAX: '2' } }, /need schema 3/],
  [
    { schema: 3, variables: { MALLOC_CONF: 'narenas:1,prof_prefix:out' } },
    /not a tuning profile \(variables/,
  ],
  [{ allocator: './mine.so' }, /not a tuning profile \(allocator/],
  [{ variables: { BRUG_STATS: '0 1' } }, /not a tuning profile \(variables/],
  [{ variables: { PATH: '/' } }, /not a tuning profile \(variables/],
])('a profile with %o is refused', ([change, message]) => {
  const file = join(scratch(), 'profile');
  writeFileSync(file, JSON.stringify({ ...readTuning(fixture('tuning-v1.json')), ...change }));
  expect(heapsmith(['run', '--profile', file, '--', 'true'])).toMatchObject({
    status: 1,
    stderr: expect.stringMatching(message),
  });
});

test.for([
  [['--budget', '1', '--', 'sleep', '0.2'], /give a budget of \d+ seconds/],
  [['--budget', '1', '--', 'sleep', '500'], /outlast the budget/],
  [['--goal', 'fame', '--', 'true'], /time or memory/],
  [['-o', fixture('group.sql'), '--', 'true'], /is not a tuning profile/],
])('%s is a usage error', ([args, message]) => {
  expect(heapsmith(['tune', ...args], { cwd: scratch() })).toMatchObject({
    status: 2,
    stderr: expect.stringMatching(message),
  });
});
