import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { existsSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout } from 'node:timers/promises';
import { expect, onTestFinished, test, vi } from 'vitest';
import { parseVariant } from '../../lib/choose/contenders.js';
import { linesFor } from '../../lib/choose/deploy.js';
import { compare, renderReport } from '../../lib/index.js';
import { openPage } from '../support/browser.js';
import { shell, statuses } from '../support/comparisons.js';
import {
  cli,
  heapsmith,
  native,
  needNative,
  needPeers,
  needTool,
  scratch,
  succeed,
} from '../support/helpers.js';

test('it finds the allocator under which a command is quicker, and its lines deploy that', async (context) => {
  const command = shell(
    'case $LD_PRELOAD in *liblea*) ;; *) sleep 0.3;; esac; grep -c liblea /proc/self/maps >&2; echo "<i id=x>"',
  );
  const measurement = await compare(command, { allocators: ['lea'], runs: 6, warmup: 0 });
  const { verdict, results } = measurement;
  expect([verdict.winner, Object.keys(results[1].ratios)]).toEqual([
    'lea',
    [
      'seconds',
      'cpuSeconds',
      'peakRssBytes',
      'pageFaults',
      'peakTreeBytes',
      'meanBytes',
      'restingBytes',
    ].filter((name) => !results.some(({ tooShortFor }) => tooShortFor?.includes(name))),
  ]);
  for (const line of [verdict.deploy[0].replace(/(npx )?heapsmith/, `node ${cli}`), verdict.deploy[2]])
    expect(Number(succeed(shell(line)).stderr)).toBeGreaterThan(0);
  const { page } = await openPage(context, measurement);
  expect([await page.locator('pre').textContent(), await page.locator('#x').count()]).toEqual([
    verdict.deploy.join('\n'),
    0,
  ]);
});

test('it flags another status, other output, a crash and the time limit', async () => {
  const script =
    'case $LD_PRELOAD in *liblea*) exit 3;; *libbrug*) echo odd;; *libkingsley*) kill -SEGV $$;; *libmremap*) sleep 100;; esac';
  const measurement = await compare(shell(script), {
    allocators: ['glibc', 'lea', 'brug', 'kingsley', 'mremap', 'customnew'],
    runs: 1,
    timeLimit: 2,
  });
  expect(statuses(measurement)).toEqual({
    glibc: 'ok',
    lea: 'its exit status differs: 3, and 0 under glibc',
    brug: 'its output differs from that under glibc',
    kingsley: 'killed by SIGSEGV',
    mremap: expect.stringContaining('time limit'),
    customnew: 'ok',
  });
});

test('output that varies by itself, and a status other than 0, fail no allocator, and the verdict starts with the failure', async () => {
  const measurement = await compare(shell('echo $$; echo oops >&2; exit 4'), {
    allocators: ['brug', 'brug'],
    runs: 2,
  });
  expect(statuses(measurement)).toEqual({ brug: 'ok', 'brug#2': 'ok' });
  expect(measurement.warnings.join()).toMatch(/output varies.*status 4 under brug too \(oops\)/);
  expect(measurement.verdict.text).toMatch(/^the command fails.*status 4: oops/);
});

test('one run does not make the output steady, nor one failure of the baseline a failure usual', async () => {
  const once = await compare(shell('echo $$'), { allocators: ['brug'], runs: 1, warmup: 0 });
  expect(statuses(once).brug).toBe('ok');
  const flag = join(scratch(), 'ran');
  const flaky = await compare(shell(`[ -e ${flag} -a -z "$LD_PRELOAD" ] || { : >${flag}; exit 1; }`), {
    allocators: ['brug'],
    runs: 2,
  });
  expect(statuses(flaky)).toEqual({ glibc: 'ok', brug: 'its exit status differs: 1, and 0 under glibc' });
});

test.for(['0', '1'])(
  'a command that works once is not repeatable, and no allocator is blamed: %s warm-ups',
  (warmup) => {
    const compared = (...args) =>
      heapsmith(
        [
          'compare',
          '--allocators',
          'brug,lea,glibc',
          '--warmup',
          warmup,
          ...args,
          '--json',
          '-',
          '--',
          'mkdir',
          'made',
        ],
        { cwd: scratch() },
      );
    const { status, stdout } = compared();
    const { verdict, results } = JSON.parse(stdout);
    expect([status, verdict.outcome, results.some((each) => each.status === 'failed')]).toEqual([
      0,
      'not-repeatable',
      false,
    ]);
    expect(verdict.text).toMatch(/^not repeatable.*File exists.*--prepare/);
    expect(JSON.parse(compared('--prepare', 'rm -rf made', '--runs', '1').stdout).verdict.outcome).toBe(
      'inconclusive',
    );
  },
);

test('without --runs, a clear loser drops out', async () => {
  const command = shell('case $LD_PRELOAD in *liblea*) ;; *brug*) sleep 0.4;; *) sleep 0.2;; esac');
  const { results, verdict, settings } = await compare(command, {
    allocators: ['glibc', 'lea', 'brug'],
    warmup: 0,
  });
  const [glibc, lea, brug] = results.map(({ seconds }) => seconds.samples.length);
  expect([verdict.winner, results[2].dropped, brug < lea, glibc, settings.runs]).toEqual([
    'lea',
    true,
    true,
    lea,
    lea,
  ]);
});

test("a variable of the user's is removed, in words that give the variant that compares it", (context) => {
  needTool(context, 'perl');
  const command = ['--', 'perl', '-e', '$text = "x"; $text x= 2e7 unless $ENV{MALLOC_ARENA_MAX} == 2'];
  const options = { env: { MALLOC_ARENA_MAX: '2' } };
  const { stderr } = heapsmith(['compare', '--allocators', 'glibc', '--runs', '1', ...command], options);
  const [, variant] = /MALLOC_ARENA_MAX .* removed .* --variant (\S+)/.exec(stderr);
  const args = ['--allocators', 'glibc', '--variant', variant, '--goal', 'memory', '--json', '-'];
  const { verdict, results } = JSON.parse(heapsmith(['compare', ...args, ...command], options).stdout);
  expect([verdict.winner, results.length, verdict.deploy.at(-1)]).toEqual([
    'mine',
    2,
    expect.stringMatching(/^env MALLOC_ARENA_MAX=2 perl/),
  ]);
});

test("a variant keeps the commas of its values, and its settings go over the allocator's", (context) => {
  needPeers(context);
  const variant = parseVariant(
    'mine=jemalloc-lean,MALLOC_CONF=narenas:1,dirty_decay_ms:0, EMPTY=,TUNABLES=a.b=1:c.d=2',
  );
  expect(succeed(shell(linesFor(variant, ['printenv', 'MALLOC_CONF', 'EMPTY', 'TUNABLES'])[0])).stdout).toBe(
    'background_thread:true,dirty_decay_ms:1000,narenas:1,dirty_decay_ms:0\n\na.b=1:c.d=2\n',
  );
  expect(parseVariant('over=brug,base=anvil')).toEqual({
    name: 'over',
    allocator: 'brug',
    base: 'anvil',
    variables: {},
  });
});

test('a server that the script leaves running counts, and Brug can go under customnew', async (context) => {
  needTool(context, 'perl');
  const server = 'perl -e \'$text = "x" x shift; $| = 1; print "up\\n"; sleep 500\' 30000000';
  const { results } = await compare(shell(`(${server} &) | head -n 1`), {
    allocators: ['customnew', 'brug'],
    base: 'brug',
    runs: 1,
    warmup: 0,
  });
  expect(results.map(({ peakRssBytes }) => peakRssBytes.median > 30e6)).toEqual([true, true]);
});

test('the lines to deploy keep odd arguments and inherited settings, in the terminal and in Markdown', async () => {
  const measurement = await compare(['true'], { allocators: ['brug'], runs: 1 });
  vi.stubEnv('BRUG_CACHE_SIZE', '0');
  onTestFinished(() => vi.unstubAllEnvs());
  const odd = "a\n\t'b'\u001b\u0085\n";
  const deploy = linesFor({ name: 'a', allocator: 'brug', variables: {} }, ['printf', '%s', odd]);
  const report = { ...measurement, verdict: { winner: 'brug', text: 'use it', deploy: deploy.slice(2) } };
  const terminal = (await renderReport(report, 'terminal')).split('use it')[1];
  const markdown = (await renderReport(report, 'markdown')).split('use it')[1].replace(/^ {4}/gm, '');
  expect([terminal, markdown].map((text) => succeed(shell(text)).stdout)).toEqual([odd, odd]);
  expect([deploy[0], deploy[2]].map((line) => line.includes('BRUG_CACHE_SIZE=0'))).toEqual([true, true]);
});

test('it flags a program that nothing can intercept', async (context) => {
  needNative(context, 'main-static');
  const measurement = await compare([native('main-static')], { allocators: ['brug'], runs: 1 });
  expect(statuses(measurement).brug).toMatch(/intercept nothing.*statically linked/);
  expect(measurement.verdict).toMatchObject({
    winner: null,
    text: expect.stringMatching(/^no library can be/),
  });
});

test('each run, warm-up included, is prepared and gets the same stdin', () => {
  const cwd = scratch();
  const args = [
    'compare',
    '--allocators',
    'brug',
    '--runs',
    '2',
    '--prepare',
    'printf "<" >>log',
    '--json',
    '-',
    '--',
    ...shell('cat >>log'),
  ];
  const { stdout, status } = heapsmith(args, { cwd, input: 'in>' });
  expect([status, JSON.parse(stdout).results.length, readFileSync(join(cwd, 'log'), 'utf8')]).toEqual([
    0,
    2,
    '<in>'.repeat(6),
  ]);
});

test('Ctrl-C prints what it has, and leaves no child behind, not even one in a session of its own', async (context) => {
  needTool(context, 'setsid');
  const cwd = scratch();
  const script =
    'echo >>runs; [ $(wc -l <runs) -lt 5 ] || { setsid sleep 500 & echo $! $$ >pids.new; mv pids.new pids; sleep 500; }';
  const child = spawn(
    process.execPath,
    [cli, 'compare', '--allocators', 'brug', '--warmup', '0', '--', ...shell(script)],
    { cwd, stdio: ['ignore', 'pipe', 'ignore'] },
  );
  const printed = child.stdout.toArray();
  while (!existsSync(join(cwd, 'pids'))) await setTimeout(20);
  child.kill('SIGINT');
  expect(await once(child, 'exit')).toEqual([130, null]);
  expect((await printed).join('')).toMatch(/brug +2 +[\d.]+ [mµ]s.*Verdict: inconclusive: too few runs/s);
  expect(
    readFileSync(join(cwd, 'pids'), 'utf8')
      .trim()
      .split(' ')
      .filter((pid) => existsSync(`/proc/${pid}`)),
  ).toEqual([]);
});

test.for([
  [['--', 'no-such-program'], 127, /not found/],
  [['--', 'ls -l'], 127, /sh -c/],
  [['--runs', '0', '--', 'true'], 2, /runs: expected/],
  [['--input', 'no-such-file', '--', 'true'], 2, /input: expected a file/],
  [['--prepare', 'echo why >&2; false', '--', 'true'], 1, /prepare command exited with status 1: why/],
  [['--time-limit', '0', '--', 'true'], 2, /--time-limit: expected/],
  [['--', ...shell('no-such-program')], 1, /status 127.*not found/],
  [['--', ...shell('truncate -s 2G /dev/stdout; sleep 500')], 1, /over 1 GiB/],
  [['--variant', 'glibc,MALLOC_ARENA_MAX=2', '--', 'true'], 2, /expected LABEL=ALLOCATOR,KEY=value/],
  [['--variant', 'Anvil=glibc', '--', 'true'], 2, /also the name of an allocator/],
  [['--variant', 'a=glibc', '--variant', 'a=anvil', '--', 'true'], 2, /two variants/],
  [['--variant', 'a=glibc,LD_PRELOAD=x.so', '--', 'true'], 2, /give the library as a=PATH/],
  [['--allocators', 'jeff', '--', 'true'], 2, /cannot be preloaded/],
  [['--allocators', 'brug', '--', 'sh', '-c', 'kill -9 $$'], 1, /under glibc.*SIGKILL/],
])('%s is refused', ([args, status, message]) => {
  expect(heapsmith(['compare', ...args])).toMatchObject({ status, stderr: expect.stringMatching(message) });
});
