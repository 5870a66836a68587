import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test, vi } from 'vitest';
import { packageRoot } from '../../lib/paths.js';
import { run, scratch, succeed } from '../support/helpers.js';

const bin = join(packageRoot, 'bin/heapsmith.js');

test('another processor is named', () => {
  const pretend = "data:text/javascript,Object.defineProperty(process, 'arch', { value: 'arm64' })";
  const heapsmith = (...args) => run([process.execPath, '--import', pretend, bin, ...args]);
  for (const args of [
    ['run', '--', 'true'],
    ['path', 'anvil'],
    ['env', 'jemalloc'],
    ['bench', 'realloc'],
  ])
    expect(heapsmith(...args)).toMatchObject({
      status: 1,
      stderr: expect.stringMatching(/^heapsmith: .*x86_64.*this is linux on arm64/),
    });
  expect(heapsmith('--help').status).toBe(0);
});

test('musl is named', async () => {
  vi.resetModules();
  vi.doMock('detect-libc', () => ({ GLIBC: 'glibc', familySync: () => 'musl', versionSync: () => '1.2.5' }));
  const { allocatorPath, openHeap } = await import('../../lib/index.js');
  for (const use of [allocatorPath, openHeap]) expect(() => use('anvil')).toThrow(/needs glibc.*is musl/);
});

test.for([
  ['uname', 'echo Linux aarch64', /x86_64.*aarch64/],
  ['getconf', 'exit 1', /glibc.*musl/],
])('the install step names the cause that %s shows, and does not build', ([name, script, message]) => {
  const folder = scratch();
  writeFileSync(join(folder, name), `#!/bin/sh\n${script}\n`, { mode: 0o755 });
  const env = { PATH: `${folder}:${process.env.PATH}`, CXX: 'absent-compiler' };
  expect(succeed(['sh', join(packageRoot, 'scripts/install.sh')], { env }).stderr).toMatch(message);
});

test('a Node that cannot require an ES module, as 22.11 cannot, is told so', () => {
  expect(run([process.execPath, '--no-experimental-require-module', bin, 'doctor'])).toMatchObject({
    status: 1,
    stderr: expect.stringContaining('22.12 or later'),
  });
});
