import { dirname, join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { builtFile, packageRoot } from '../../../lib/paths.js';
import { casesOf, expectCasePasses } from '../../support/cases.js';
import { fixture, native, needNativeTests, needTool, scratch, succeed } from '../../support/helpers.js';

const under = (settings = {}) => ({ LD_PRELOAD: builtFile('libanvil.so'), ...settings });

function runCases(suite, settings) {
  test.for(casesOf(suite).map((name) => [name]))('%s', ([name], context) => {
    needNativeTests(context);
    expectCasePasses(context, name, [native('preloaded')], under(settings));
  });
}

describe('by default', () => {
  runCases('anvil');
  runCases('anvil in either mode');
});

describe('while it samples finely', () => {
  for (const suite of ['every library', 'fork handlers', 'signal handlers', 'second frees'])
    runCases(suite, { ANVIL_SAMPLE: '64K' });
});

describe('with ANVIL_CHECK=1', () => {
  runCases('anvil checking', { ANVIL_CHECK: '1' });
  runCases('anvil in either mode', { ANVIL_CHECK: '1' });

  test.for([
    ['perl', fixture('hash-strings.pl')],
    ['sqlite3', ':memory:', `.read '${fixture('group.sql')}'`],
    ['node', fixture('compress.mjs')],
  ])('%s gives the same output', (command, context) => {
    needTool(context, command[0]);
    const output = (env) => {
      const { stdout, stderr } = succeed(command, { env, cwd: scratch() });
      return stdout + stderr;
    };
    expect(output(under({ ANVIL_CHECK: '1' }))).toBe(output({}));
  });
});

describe('settings', () => {
  const said = (settings) => succeed(['ls', '/'], { env: under(settings) }).stderr;

  test('good ones are silent', () => {
    expect(said({ ANVIL_WARM_MS: '0', ANVIL_HUGE_PAGES: 'off', ANVIL_STATS: '0' })).toBe('');
  });

  test('ANVIL_STATS=1 prints one line, even in a program that closes stderr', () => {
    expect(said({ ANVIL_STATS: '1' })).toMatch(/^anvil: ls\[\d+\]: live_bytes=[1-9]\d*( \w+=\d+)+\n$/);
  });

  test.for([
    ['ANVIL_WARM_MS', '-1'],
    ['ANVIL_WARM_MS', '99999999999999999999999'],
    ['ANVIL_HUGE_PAGES', 'sometimes'],
    ['ANVIL_CHECK', '2'],
    ['ANVIL_STAT', '1'],
  ])('%s=%s gets one warning', ([name, value]) => {
    expect(said({ [name]: value })).toMatch(new RegExp(`^anvil: (ignoring )?${name}: .+\n$`));
  });
});

test('a C program that is linked with libanvil.so can use anvil.h', () => {
  const program = join(scratch(), 'linked');
  const library = builtFile('libanvil.so');
  const source = join(packageRoot, 'test/native/preload/sources/linked-anvil.c');
  const flags = [
    '-fno-builtin',
    `-I${join(packageRoot, 'native/include')}`,
    `-Wl,-rpath,${dirname(library)}`,
  ];
  succeed(['gcc', ...flags, source, library, '-o', program]);
  expect(succeed([program]).stdout).toBe('owns 1 0, live 8 MiB, kept 8 MiB, returned 8 MiB\n');
});
