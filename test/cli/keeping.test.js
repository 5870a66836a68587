// No interrupted or failed command replaces a stored file with less.

import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { copyFileSync, existsSync, readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { open } from 'node:fs/promises';
import { constants } from 'node:os';
import { join } from 'node:path';
import { setTimeout } from 'node:timers/promises';
import { describe, expect, onTestFinished, test } from 'vitest';
import { readMeasurement, readTuning } from '../../lib/index.js';
import { builtFile } from '../../lib/paths.js';
import { shell } from '../support/comparisons.js';
import {
  cli,
  fixture,
  heapsmith,
  native,
  needNativeTests,
  needTool,
  run,
  scratch,
} from '../support/helpers.js';
import { traceOf } from '../support/traces.js';

const OLD = 'what was stored\n';
const STORED = ['old.csv', 'old.html', 'old.json', 'old.markdown'];
const EXPORTS = STORED.flatMap((name) => [`--${name.slice(4)}`, name]);
const OLD_TUNING = readFileSync(fixture('tuning-v2.json'), 'utf8');

/** A folder with stored files. `added` checks that they are as they were, and gives the names beside them. */
function stored() {
  const cwd = scratch();
  for (const name of STORED) writeFileSync(join(cwd, name), OLD);
  copyFileSync(fixture('tuning-v2.json'), join(cwd, 'old.tuning'));
  const added = () => {
    const contents = [...STORED, 'old.tuning'].map((name) => readFileSync(join(cwd, name), 'utf8'));
    expect(contents).toEqual([...STORED.map(() => OLD), OLD_TUNING]);
    return readdirSync(cwd).filter((name) => /^old\..*\./.test(name));
  };
  return { cwd, added };
}

const PARTIAL = STORED.map((name) => name.replace('.', '.partial.'));
const hangingAfter = (runs) =>
  shell(`echo >>runs; [ $(wc -l <runs) -le ${runs} ] || { : >hanging; sleep 500; }`);

async function untilHanging([program, ...args], cwd) {
  const child = spawn(program, args, { cwd, stdio: ['ignore', 'ignore', 'pipe'] });
  onTestFinished(() => child.kill('SIGKILL'));
  while (!existsSync(join(cwd, 'hanging')) && child.exitCode === null) await setTimeout(20);
  return child;
}

const comparing = [
  process.execPath,
  cli,
  'compare',
  '--allocators',
  'glibc,lea',
  '--warmup',
  '0',
  ...EXPORTS,
  '--',
];

test.for(['SIGINT', 'SIGTERM', 'SIGHUP'])('%s before a run has ended keeps every file', async (signal) => {
  const { cwd, added } = stored();
  const child = await untilHanging([...comparing, ...hangingAfter(0)], cwd);
  const said = child.stderr.toArray();
  child.kill(signal);
  expect(await once(child, 'exit')).toEqual([128 + constants.signals[signal], null]);
  expect((await said).join('')).toContain('old.json is left as it was, because the runs were interrupted\n');
  expect(added()).toEqual([]);
});

test('the runs so far go beside a stored result and an earlier partial one, even where stderr has gone', async () => {
  const { cwd, added } = stored();
  writeFileSync(join(cwd, 'old.partial.json'), OLD);
  const child = await untilHanging([...comparing, ...hangingAfter(4)], cwd);
  await once(child.stderr.destroy(), 'close');
  child.kill('SIGINT');
  expect(await once(child, 'exit')).toEqual([130, null]);
  expect(added()).toEqual(['old.partial-2.json', ...PARTIAL]);
  const { results } = readMeasurement(join(cwd, 'old.partial-2.json'));
  expect(results.map(({ seconds }) => seconds.samples.length)).toEqual([2, 2]);
});

test('they are saved when the terminal hangs up', async (context) => {
  needTool(context, 'script');
  const { cwd, added } = stored();
  const words = [...comparing, ...hangingAfter(4)].map((word) => `'${word}'`);
  const terminal = await untilHanging(['script', '-qec', `exec ${words.join(' ')}`, '/dev/null'], cwd);
  terminal.kill('SIGKILL');
  await expect.poll(added, { timeout: 60_000 }).toEqual(PARTIAL);
});

test('an interrupted search keeps the profile and the exports', async () => {
  const { cwd, added } = stored();
  const tuning = [process.execPath, cli, 'tune', '-o', 'old.tuning', ...EXPORTS, '--'];
  const child = await untilHanging(
    [
      ...tuning,
      ...shell(
        '[ -z "$LD_PRELOAD" -o ! -e second ] || { : >hanging; sleep 500; }; [ -z "$LD_PRELOAD" ] || : >second',
      ),
    ],
    cwd,
  );
  child.kill('SIGTERM');
  await once(child, 'exit');
  expect(added()).toEqual(PARTIAL);
});

test.for([
  ['exit 1', 'the command fails'],
  ['[ -z "$LD_PRELOAD" ] || kill -9 $$', 'only glibc gave a result'],
  ['echo "$LD_PRELOAD"', "the command's output differs between allocators"],
])('a comparison of `%s` goes beside the stored one', ([script, why]) => {
  const { cwd, added } = stored();
  const allocators = script.startsWith('echo') ? 'glibc,glibc-lean,lea' : 'glibc,lea';
  const args = ['compare', '--allocators', allocators, '--runs', '2', ...EXPORTS, '--', ...shell(script)];
  const { stderr } = heapsmith(args, { cwd });
  expect(stderr).toContain(`old.json is left as it was, because ${why}; the new one is old.partial.json`);
  expect(added()).toEqual(PARTIAL);
  expect(heapsmith(['report', 'old.partial.json', '--csv', 'old.csv'], { cwd }).status).toBe(0);
  expect(readFileSync(join(cwd, 'old.csv'), 'utf8')).toContain('lea');
});

test('a comparison in which only some fail replaces the stored one', () => {
  const { cwd } = stored();
  const command = shell('case $LD_PRELOAD in *liblea*) exit 3;; esac');
  heapsmith(['compare', '--allocators', 'glibc,lea,brug', '--runs', '1', ...EXPORTS, '--', ...command], {
    cwd,
  });
  expect(readMeasurement(join(cwd, 'old.json')).results.map(({ status }) => status)).toEqual([
    'ok',
    'failed',
    'ok',
  ]);
});

test.for(['exit 1', '[ -z "$LD_PRELOAD" ] || exit 1'])(
  'a search for `%s` leaves the earlier profile',
  (script) => {
    const { cwd, added } = stored();
    const args = ['tune', '--allocators', 'lea', '--budget', '4', '-o', 'old.tuning', '--', ...shell(script)];
    expect(heapsmith(args, { cwd }).stderr).toMatch(
      /saved \w+ to old.partial.tuning\n.*old.tuning is left as it was/s,
    );
    expect(readTuning(join(cwd, ...added())).format).toBe('heapsmith-tuning');
  },
);

test('a search whose profile cannot be written is still shown', () => {
  const cwd = scratch();
  const args = ['tune', '--allocators', 'lea', '--budget', '4', '--json', '-', '--'];
  const { status, stdout, stderr } = heapsmith([...args, 'mkdir', '-p', 'heapsmith-tuning.json'], { cwd });
  expect([status, JSON.parse(stdout).suite]).toEqual([1, 'tune']);
  expect(stderr).toMatch(/cannot write heapsmith-tuning.json.*no tuning profile is saved/s);
});

test.for([
  ['bench', 'realloc', '--quick', '--workloads', 'double'],
  ['replay', 'TRACE'],
])('%s, where every run fails, goes beside the stored result', async (words, context) => {
  needNativeTests(context);
  const { cwd, added } = stored();
  const trace = await traceOf(['sh', '-c', 'text=$(seq 100000)'], {});
  const command = words.map((word) => (word === 'TRACE' ? trace : word));
  const args = [...command, '--runs', '1', '--allocators', native('lib-crashing.so'), ...EXPORTS];
  expect(heapsmith(args, { cwd }).stderr).toContain('because no run gave a result');
  expect(added()).toEqual(PARTIAL);
});

test.for([
  ['report', fixture('measurement-v1.json'), ...EXPORTS],
  ['profile', 'TRACE', ...EXPORTS],
  ['profile', 'TRACE', '--collapsed', 'old.csv'],
  ['profile', 'TRACE', '--pprof', 'old.csv'],
  ['diff', 'TRACE', 'TRACE', ...EXPORTS],
  ['convert', 'TRACE', '-o', 'old.csv'],
])('with no room to write, %s %s %s %s keeps every file', async (words) => {
  const { cwd, added } = stored();
  const trace = await traceOf(['ls', '-l', '/']);
  const args = words.map((word) => (word === 'TRACE' ? trace : word));
  const { status } = run(['sh', '-c', 'ulimit -f 0; exec "$@"', 'sh', process.execPath, cli, ...args], {
    cwd,
  });
  expect([status, added()]).toEqual([1, []]);
  expect(heapsmith(args, { cwd }).status).toBe(0);
  expect(readFileSync(join(cwd, 'old.csv'), 'utf8')).not.toContain(OLD);
});

test('a signal in the middle of convert leaves the old file, and no draft', async () => {
  const { cwd, added } = stored();
  const trace = await traceOf([builtFile('workload-tree'), '16'], {});
  // With a pipe for its draft, it writes only for as long as this reads.
  const script = 'mkfifo old.csv.$$.partial && echo && exec "$@"';
  const child = spawn('sh', ['-c', script, 'sh', process.execPath, cli, 'convert', trace, '-o', 'old.csv'], {
    cwd,
  });
  await once(child.stdout, 'data');
  const draft = await open(join(cwd, ...added()));
  onTestFinished(() => draft.close());
  child.kill('SIGTERM');
  expect([await once(child, 'exit'), added()]).toEqual([[null, 'SIGTERM'], []]);
});

describe('record, over an earlier trace', () => {
  async function earlier() {
    const cwd = scratch();
    copyFileSync(await traceOf(['ls', '/']), join(cwd, 'a.trace'));
    const contents = () => readFileSync(join(cwd, 'a.trace'), 'latin1');
    const before = contents();
    return {
      cwd,
      state: () => [contents() === before, ...readdirSync(cwd).filter((name) => /trace$/.test(name))],
    };
  }
  const recording = (...command) => [
    process.execPath,
    cli,
    'record',
    '--stacks',
    '-o',
    'a.trace',
    '--',
    ...command,
  ];

  test('keeps it where the command cannot be started', async () => {
    const { cwd, state } = await earlier();
    writeFileSync(join(cwd, 'script'), '#!/no/such/interpreter\n', { mode: 0o755 });
    expect([run(recording('./script'), { cwd }).status, ...state()]).toEqual([1, true, 'a.trace']);
    const { status, stderr } = run(recording(...shell('./absent')), { cwd });
    expect([status, ...state()]).toEqual([127, true, 'a.partial.trace', 'a.trace']);
    expect(stderr).toMatch(
      /wrote a.partial.trace.*a.trace is left as it was, because the command could not/s,
    );
  });

  test.for([0, 100])('keeps it where there is room for only %i blocks', async (blocks) => {
    const { cwd, state } = await earlier();
    const command = recording(builtFile('workload-tree'), '18');
    const { stderr } = run(['sh', '-c', `ulimit -f ${blocks}; exec "$@"`, 'sh', ...command], { cwd });
    expect([stderr, state()[0]]).toEqual([expect.stringContaining('a.trace is left as it was'), true]);
  });

  test('replaces it with that of a program which ran and then failed', async () => {
    const { cwd, state } = await earlier();
    expect([run(recording(...shell('exit 3')), { cwd }).status, ...state()]).toEqual([3, false, 'a.trace']);
  });
});
