import { chmodSync, copyFileSync, mkdirSync, readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { profile, record } from '../../lib/index.js';
import { heapsmith, need, run, scratch } from '../support/helpers.js';
import { withOwnMounts } from '../support/needs.js';
import { source } from '../support/traces.js';
import { preloading, useProgram } from './programs.js';

const program = useProgram('mishaps.c');
/** What the program allocates before its scene, and again after it. */
const MANY = 100000;

/** With the library alone, and no Node. */
function play(scene, { env, cwd = scratch(), file = 'other', before = [] } = {}) {
  const { status, signal, stdout, stderr } = run(
    [...before, ...preloading('trace', env), program, scene, file],
    { cwd },
  );
  return {
    cwd,
    trace: join(cwd, 'trace'),
    ending: signal ?? (status || stdout.trim()),
    warnings: stderr.split('\n').filter(Boolean),
  };
}

const countOf = ({ rows }, size) => rows.find((row) => row.size === size)?.allocations ?? 0;
const survivedWith = (warning) => ({ ending: 'survived', warnings: [expect.stringMatching(warning)] });

test.for([
  ['empty', /cut or changed/],
  ['empty_with_signals_blocked', /cut or changed/],
  ['halve', /cut or changed/],
  ['hollow', /cut or changed/],
  ['lengthen', /cut or changed/],
  ['erase', /deleted or replaced/],
  ['limit', /cannot be written: File too large/],
  ['limit_with_signal', /cannot be written: File too large/],
])('after "%s" the program lives on, with one warning', ([scene, warning]) => {
  for (const env of [{}, { HEAPSMITH_TRACE_SAMPLE: '1K' }]) {
    const played = play(scene, { env });
    expect(played).toMatchObject(survivedWith(warning));
    expect(readdirSync(played.cwd).filter((name) => name !== 'trace')).toEqual([]);
  }
});

test.for(['halve', 'hollow', 'lose_descriptors'])(
  'after "%s" the trace says that it lost events',
  async (scene) => {
    const played = play(scene);
    expect(played).toMatchObject(survivedWith(/no longer recorded/));
    expect(await profile(played.trace)).toMatchObject({
      lostEvents: true,
      warnings: [expect.stringContaining('the program went on')],
    });
  },
);

test("a file that takes the trace's name is not written to", () => {
  const cwd = scratch();
  writeFileSync(join(cwd, 'other'), 'mine');
  const played = play('replace', { cwd });
  expect(played).toMatchObject(survivedWith(/deleted or replaced/));
  expect(readFileSync(played.trace, 'utf8')).toBe('mine');
});

test("`record` says that its trace was emptied, and keeps the command's status", () => {
  const cwd = scratch();
  expect(heapsmith(['record', '-o', 'trace', '--stacks', '--', program, 'empty'], { cwd })).toMatchObject({
    status: 0,
    stdout: 'survived\n',
    stderr: expect.stringContaining('holds no trace'),
  });
  expect(readdirSync(cwd)).toEqual(['trace']);
});

test('a trace that is renamed goes on to its end', async () => {
  const { cwd, warnings } = play('move');
  const result = await profile(join(cwd, 'other'));
  expect([warnings, readdirSync(cwd), countOf(result, 901), result.complete]).toEqual([
    [],
    ['other'],
    2 * MANY,
    true,
  ]);
});

test("a warning goes neither into a file that has stderr's number, nor fatally into a closed pipe", () => {
  const cwd = scratch();
  writeFileSync(join(cwd, 'other'), '');
  expect(play('reuse_stderr', { cwd }).ending).toBe('survived');
  expect(readFileSync(join(cwd, 'other'), 'utf8')).toBe('');
  expect(play('warn_into_closed_pipe').ending).toBe('survived');
});

test('the child of a signal handler may return into the recorder', async () => {
  const { ending, trace } = play('fork_in_handler');
  expect([ending, await profile(trace)]).toMatchObject([
    'survived',
    { complete: true, totals: { unknownFrees: 0 } },
  ]);
});

test.for([
  ['missing/trace', /not recorded: .*missing\/trace cannot be created: No such file or directory/],
  ['x/'.repeat(2100), /not recorded: .*File name too long\. Put the trace/],
])(
  'a trace that cannot be created gets one warning, however many children there are (%#)',
  ([name, warning]) => {
    expect(play('fork_three', { env: { HEAPSMITH_TRACE_FILE: name } })).toMatchObject(survivedWith(warning));
  },
);

test('children that may not write to the folder get one warning', (context) => {
  need(context, process.getuid() === 0, 'root');
  const cwd = scratch();
  chmodSync(cwd, 0o755);
  expect(play('fork_as_nobody', { cwd })).toMatchObject(
    survivedWith(/trace\.\d+ cannot be created: Permission denied/),
  );
});

test.for([
  ['fork_on_full_disk', '4m', /trace\.\d+ cannot be created: No space left on device/],
  ['nothing', '200k', /trace cannot be written: No space left on device/],
  ['nothing', '20k', /trace cannot be written: No space left on device/],
])('"%s" on a disk of %s gets one warning', ([scene, size, warning], context) => {
  const before = [...withOwnMounts(context), 'sh', source('small-disk.sh'), size];
  expect(play(scene, { before })).toMatchObject(survivedWith(warning));
});

test('a child in another directory writes beside its parent, and `_exit` leaves no tail', () => {
  const cwd = scratch();
  mkdirSync(join(cwd, 'other'));
  play('fork_elsewhere', { cwd });
  expect(readdirSync(cwd).map((name) => name.replace(/\d+/, 'N'))).toEqual([
    'other',
    'trace',
    'trace.N',
    'trace.N',
    'trace.N',
  ]);
});

test.for([
  ['be_killed', {}, ['.trace.tail', 'trace']],
  ['be_killed', { HEAPSMITH_TRACE_DIRECT: '1' }, ['trace']],
  ['leave_at_once', {}, ['trace']],
  ['end_out_of_reach', {}, ['.trace.tail', 'trace']],
])('with no Node, "%s" loses no event, with %o', async ([scene, env, files]) => {
  const { cwd, trace, warnings } = play(scene, { env });
  const result = await profile(trace);
  expect([countOf(result, 901), countOf(result, 902), result.lostEvents]).toEqual([MANY, 7, false]);
  expect([warnings, readdirSync(cwd)]).toEqual([[], files]);
});

test("a killed process's trace is known to be cut without its tail, and takes no other's", async () => {
  const [{ trace }, other] = [play('be_killed'), play('be_killed')];
  const { totals } = await profile(trace);
  copyFileSync(trace, other.trace);
  const result = await profile(other.trace);
  expect(result.totals.events).toBeLessThan(totals.events);
  expect(result).toMatchObject({ lostEvents: true, warnings: [expect.stringContaining('.trace.tail')] });
});

test.for([{}, { stacks: true }])(
  "`record` puts a killed process's tail into its trace, with %o",
  async (options) => {
    const cwd = scratch();
    const output = join(cwd, 'trace');
    expect(await record([program, 'be_killed'], { output, keepSymbols: false, ...options })).toMatchObject({
      signal: 'SIGKILL',
      warnings: [],
    });
    const result = await profile(output);
    expect([readdirSync(cwd), countOf(result, 902), result.lostEvents]).toEqual([['trace'], 7, false]);
  },
);

test('a sampled realloc that fails frees nothing, and one that succeeds does', async () => {
  const { rows } = await profile(play('fail_to_resize', { env: { HEAPSMITH_TRACE_SAMPLE: '1' } }).trace);
  expect([903, 904, 905].map((size) => rows.find((row) => row.size === size).leaked)).toEqual([1, 0, 1]);
});
