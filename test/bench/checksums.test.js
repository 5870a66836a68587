import { join } from 'node:path';
import { expect, test } from 'vitest';
import { builtFile, packageRoot } from '../../lib/paths.js';
import { native, needNativeTests, needTool, run, succeed } from '../support/helpers.js';

const checksum = (command, env) => /"checksum":"(\w+)"/.exec(succeed(command, { env }).stdout)[1];
const scribbling = (size) => ({ LD_PRELOAD: native('lib-scribbling.so'), SCRIBBLED_SIZE: String(size) });

test.for([
  ...['normal', 'specified', 'random', 'random2', 'worst', 'memory'].map((order) => [
    `pools ${order} 4000 24`,
    24,
  ]),
  ['pools normal 4000 4', 4],
  ['pools normal 4000 17', 17],
  ['objects sizes 65536', 64],
  ...['small 100 1000', 'phases 65536 2', 'workers 1 1000', 'outliving 1 2', 'idle-threads 1 20'].map(
    (work) => [`general ${work}`, 32],
  ),
  ['general medium 100 1000', 2048],
  ...['own', 'handoff', 'survivors', 'threads', 'quiet', 'latency'].map((work) => [
    `memory ${work} 100000 1`,
    32,
  ]),
  ['memory large 64000000 1', 262144],
])('the checksum of %s changes when a stored bit does', ([words, size], context) => {
  needNativeTests(context);
  const [program, ...rest] = words.split(' ');
  const command = [builtFile(`workload-${program}`), ...rest];
  expect(checksum(command, scribbling(0))).toBe(checksum(command));
  expect(checksum(command, scribbling(size))).not.toBe(checksum(command));
});

test('the compact workload gives up when a stored bit changes', (context) => {
  needNativeTests(context);
  const command = [builtFile('workload-compact'), 'speed', '524288', '1048576'];
  expect(checksum(command, scribbling(0))).toBe(checksum(command, { HEAPSMITH_HEAP: 'jeff' }));
  expect(run(command, { env: scribbling(77) })).toMatchObject({
    status: 1,
    stderr: expect.stringContaining('does not hold the bytes'),
  });
});

test('the scale workload gives up when realloc loses a word', (context) => {
  needNativeTests(context);
  const command = [builtFile('workload-scale'), 'growing', '4194304', '1', '0', '100'];
  expect(run(command, { env: { LD_PRELOAD: native('lib-blanking.so') } })).toMatchObject({
    status: 1,
    stderr: expect.stringContaining('did not hold what was written'),
  });
});

test.for([
  ['a stored bit changes', 'malloc 77 77', () => scribbling(77)],
  [
    'realloc loses the contents',
    'doubling 4194304 4194304',
    () => ({ LD_PRELOAD: native('lib-blanking.so') }),
  ],
])('a program of the cliffs suite gives up when %s', ([, part, env], context) => {
  needNativeTests(context);
  const words = `no-turn 0 2 0 1 2 together ${part} mixed whole across queue one 4 8`;
  const command = [builtFile('workload-cliffs'), ...words.split(' ')];
  expect(run(command).status).toBe(0);
  expect(run(command, { env: env() })).toMatchObject({
    status: 1,
    stderr: expect.stringContaining('did not hold what was written'),
  });
});

test('heaps that refuse different requests still agree on the checksum', () => {
  const command = [builtFile('workload-compact'), 'documents', '32768', '11'];
  const outputs = ['jeff', 'jeff-no-compaction', 'LeaHeap'].map(
    (HEAPSMITH_HEAP) => succeed(command, { env: { HEAPSMITH_HEAP } }).stdout,
  );
  const distinct = (pattern) => new Set(outputs.map((output) => pattern.exec(output)[1])).size;
  expect(distinct(/figure failures (\d+)/)).toBeGreaterThan(1);
  expect(distinct(/"checksum":"(\w+)"/)).toBe(1);
});

const script = (name) => join(packageRoot, 'bench/workloads', name);
const QUERY = 'INSERT INTO wanted VALUES (8000000); SELECT * FROM concatenated';

test.for([
  ['perl', script('append.pl'), '8000000'],
  ['sqlite3', '-init', script('group_concat.sql'), '-batch', ':memory:', QUERY],
])("%s's output changes when realloc loses its string", (command, context) => {
  needNativeTests(context);
  needTool(context, command[0]);
  const env = { LD_PRELOAD: native('lib-blanking.so') };
  expect(succeed(command, { env }).stdout).not.toBe(succeed(command).stdout);
});
