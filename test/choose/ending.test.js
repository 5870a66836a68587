import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { existsSync, mkdirSync, readdirSync, readFileSync, symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout } from 'node:timers/promises';
import { expect, onTestFinished, test } from 'vitest';
import { runTool } from '../../lib/measure/tool.js';
import { fixture, inNode, need, needTool, scratch } from '../support/helpers.js';

/** It outlasts the test's own limit, so a program that waits for it fails. */
const COMMAND = 'setsid sleep 500 & echo $! $$ >pids.new; mv pids.new pids; sleep 500';

/** Gives the program once its command runs, and a function that lists what there still is of the run. */
async function midRun(context, ...args) {
  needTool(context, 'setsid');
  const cwd = scratch();
  const temporary = join(cwd, 'tmp');
  mkdirSync(temporary);
  const program = spawn(process.execPath, [fixture('interrupted.cjs'), ...args, 'sh', '-c', COMMAND], {
    cwd,
    env: { ...process.env, TMPDIR: temporary },
    stdio: ['pipe', 'ignore', 'ignore'],
  });
  onTestFinished(() => program.kill('SIGKILL'));
  while (!existsSync(join(cwd, 'pids'))) await setTimeout(20);
  const pids = readFileSync(join(cwd, 'pids'), 'utf8').trim().split(' ');
  const remains = () => [...pids.filter((pid) => existsSync(`/proc/${pid}`)), ...readdirSync(temporary)];
  expect(remains()).toHaveLength(3);
  return { program, remains, directory: join(temporary, remains()[2]) };
}

test.for([
  ['main', 'exit', 'compare', 7],
  ['main', 'exit', 'tune', 7],
  ['main', 'exit', 'tool', 7],
  ['main', 'throw', 'compare', 1],
  ['worker', 'exit', 'compare', 7],
  ['worker', 'terminate', 'compare', 0],
])('in the %s thread, %s ends %s with nothing left', async ([place, ending, work, status], context) => {
  const { program, remains } = await midRun(context, place, ending, work);
  program.stdin.end();
  expect(await once(program, 'exit')).toEqual([status, null]);
  expect(remains()).toEqual([]);
});

test.for([
  ['main', 'SIGINT'],
  ['main', 'SIGKILL'],
  ['worker', 'SIGTERM'],
])('in the %s thread, %s kills as usual, and the rest follows', async ([place, signal], context) => {
  const { program, remains } = await midRun(context, place, 'exit', 'compare');
  program.kill(signal);
  expect(await once(program, 'exit')).toEqual([null, signal]);
  await expect.poll(remains, { timeout: 60_000 }).toEqual([]);
});

test('sweeping goes into directories, and does not follow a link', async (context) => {
  const { program, remains, directory } = await midRun(context, 'main', 'exit', 'compare');
  const outside = scratch();
  writeFileSync(join(outside, 'kept'), '');
  mkdirSync(join(directory, 'inner'));
  symlinkSync(outside, join(directory, 'inner/link'));
  program.stdin.end();
  await once(program, 'exit');
  expect([remains(), readdirSync(outside)]).toEqual([[], ['kept']]);
});

test('a comparison that ends by itself keeps no child or descriptor, and passes neither on', (context) => {
  need(context, existsSync('/proc/thread-self/children'), "the kernel's list of a thread's children");
  const seen = inNode(async ({ compare }) => {
    const { readdirSync, readFileSync } = process.getBuiltinModule('fs');
    const command = ['sh', '-c', '[ ! -e /proc/$$/fd/4 ] && grep -q "SigBlk:.0*$" /proc/self/status'];
    const round = async () => {
      const { warnings } = await compare(command, { allocators: ['brug'], runs: 1 });
      return { fails: /status/.test(warnings.join()), descriptors: readdirSync('/proc/self/fd').length };
    };
    const [first, second] = [await round(), await round()];
    return {
      fails: second.fails,
      leaked: second.descriptors - first.descriptors,
      children: readFileSync('/proc/thread-self/children', 'utf8'),
    };
  });
  expect(seen).toEqual({ fails: false, leaked: 0, children: '' });
});

test('a tool runs in its directory, and its failure says why', async () => {
  const cwd = scratch();
  await runTool(['touch', 'made'], cwd);
  expect(readdirSync(cwd)).toEqual(['made']);
  await expect(runTool(['no-such-tool'], cwd)).rejects.toThrow('no-such-tool is not installed');
  await expect(runTool(['cat', 'absent'], cwd)).rejects.toThrow(/cat absent\ncat: .*absent/);
  await expect(runTool(['sh', '-c', 'kill -9 $$'], cwd)).rejects.toThrow(/Command failed/);
});
