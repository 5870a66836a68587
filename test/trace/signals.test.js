import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { quoted } from '../../lib/shell.js';
import { cli, needTool, scratch } from '../support/helpers.js';

const recording = (perl) => [
  process.execPath,
  cli,
  'record',
  '-o',
  join(scratch(), 'trace'),
  '--',
  'perl',
  '-e',
  perl,
];
const counting = (first) =>
  `${first}; $| = 1; $SIG{INT} = sub { $count++ }; print "up ", getppid, "\n"; sleep 60 until $count; sleep 1; exit 10 + $count`;

/** Runs a shell's command on a terminal, until it is up. */
async function onTerminal(context, line) {
  for (const tool of ['script', 'perl']) needTool(context, tool);
  const child = spawn('script', ['--quiet', '--return', '--command', line, '/dev/null'], {
    env: { ...process.env, SHELL: '/bin/bash' },
  });
  let output = '';
  child.stdout.on('data', (chunk) => {
    output += chunk;
  });
  await expect.poll(() => output, { timeout: 60000 }).toMatch(/up \d+\s/);
  const ended = async () => [(await once(child, 'close'))[0], output];
  return { press: () => child.stdin.write('\x03'), parent: Number(/up (\d+)/.exec(output)[1]), ended };
}

test.for([
  ['Ctrl-C', '', ''],
  ['Ctrl-C with no stdio on the terminal', '', '</dev/null 2>&1 | (trap "" INT; cat); exit $PIPESTATUS'],
  ['Ctrl-C to a program in a group of its own', 'setpgrp', ''],
  ['a kill of heapsmith alone', '', ''],
])('%s arrives once', async ([how, first, after], context) => {
  const { press, parent, ended } = await onTerminal(
    context,
    `trap : INT; ${quoted(recording(counting(first)))} ${after}`,
  );
  if (how.includes('kill')) process.kill(parent, 'SIGINT');
  else press();
  expect((await ended())[0]).toBe(11);
});

test("Ctrl-C stops a shell's loop, once the trace is written", async (context) => {
  const line = `for each in 1 2; do ${quoted(recording('$| = 1; print "up $$\n"; sleep 5'))}; echo went on; done`;
  const { press, ended } = await onTerminal(context, line);
  press();
  const [, output] = await ended();
  expect([output.includes('wrote'), output.includes('went on')]).toEqual([true, false]);
});
