import { chmodSync, chownSync, copyFileSync, cpSync, mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { afterAll, describe, expect, test } from 'vitest';
import { obstacleTo } from '../../lib/allocators/interception.js';
import { allocatorPath } from '../../lib/index.js';
import { packageRoot } from '../../lib/paths.js';
import { statuses } from '../support/comparisons.js';
import { need, needTool, run, scratch, succeed } from '../support/helpers.js';
import { asNobody, NOBODY, withOwnMounts } from '../support/needs.js';

describe('secure-execution mode', () => {
  const OTHER = NOBODY - 1;
  let root;
  afterAll(() => root && rmSync(root, { recursive: true }));

  /** Another user may not be let into the checkout, so they get a copy. */
  function installed() {
    if (root) return root;
    root = mkdtempSync(join(tmpdir(), 'heapsmith-test-'));
    const inPackage = (...parts) => parts.map((part) => join(packageRoot, part));
    const needed = succeed(['npm', 'ls', '--omit=dev', '--all', '--parseable'], { cwd: packageRoot }).stdout;
    for (const path of [
      ...needed.trim().split('\n').slice(1),
      ...inPackage('package.json', 'binding.gyp', 'dist'),
      ...[
        'heapsmith.node',
        'heapsmith-launcher',
        'heapsmith-sweeper',
        'heapsmith-witness',
        'liblea.so',
      ].flatMap((name) => inPackage(`build/Release/${name}`)),
    ])
      cpSync(path, join(root, path.slice(packageRoot.length)), { recursive: true });
    succeed(['cc', join(import.meta.dirname, 'sources/secure.c'), '-o', join(root, 'secure')]);
    succeed(['chmod', '-R', 'a+rX', root]);
    return root;
  }

  function programWith(context, { mode = 0o755, capabilities, namespace, script }) {
    const folder = scratch();
    chmodSync(folder, 0o777);
    const grant = (file) => {
      chownSync(file, OTHER, OTHER);
      chmodSync(file, mode);
      if (!capabilities) return;
      needTool(context, 'setcap');
      const { status } = run(['setcap', ...(namespace ? ['-n', `${OTHER}`] : []), capabilities, file]);
      need(context, status === 0, 'a temporary folder that holds file capabilities');
    };
    const [program, text] = [join(folder, 'program'), join(folder, 'script')];
    copyFileSync(join(installed(), 'secure'), program);
    writeFileSync(text, `#!${script === 'env' ? '/usr/bin/env ' : ''}${program}\n`, { mode: 0o755 });
    grant(script === 'itself' ? text : program);
    return { folder, program: script ? text : program };
  }

  const heapsmithAs = (prefix, args, cwd) =>
    run([...prefix, process.execPath, join(installed(), 'dist/lib/cli/main.js'), ...args], { cwd });

  const BIND = 'cap_net_bind_service';
  test.for([
    ['a plain program', {}, null],
    ['setuid', { mode: 0o4755 }, /is setuid/],
    ['setuid, and not readable', { mode: 0o4711 }, /is setuid/],
    ['setgid', { mode: 0o2755 }, /is setgid/],
    ['setgid, which its group cannot run', { mode: 0o2745 }, null],
    ['an effective capability', { capabilities: `${BIND}=ep` }, /has file capabilities/],
    ['a permitted one', { capabilities: `${BIND}=p` }, /has file capabilities/],
    ['one above the first 32', { capabilities: 'cap_wake_alarm=p' }, /has file capabilities/],
    ['one out of bounds', { capabilities: `${BIND}=p`, flag: '--bounding-set=-net_bind_service' }, null],
    ['an inheritable one', { capabilities: `${BIND}=i` }, null],
    [
      'one that is inherited',
      { capabilities: `${BIND}=i`, flag: '--inh-caps=+net_bind_service' },
      /capabilities/,
    ],
    ["one of another namespace's", { capabilities: `${BIND}=ep`, namespace: true }, null],
    ['one for root', { capabilities: `${BIND}=ep`, root: true }, null],
    ['setuid for root', { mode: 0o4755, root: true }, /is setuid/],
    ['a setuid script', { mode: 0o4755, script: 'itself' }, null],
    [
      "a capability of a script's interpreter",
      { capabilities: `${BIND}=ep`, script: 'direct' },
      /program has file/,
    ],
    ['a setgid interpreter behind env', { mode: 0o2755, script: 'env' }, /program is setgid/],
    ['setuid under no_new_privs', { mode: 0o6755, flag: '--no-new-privs' }, null],
    [
      'a permitted capability under no_new_privs',
      { capabilities: `${BIND}=p`, flag: '--no-new-privs' },
      null,
    ],
    [
      'an effective one under no_new_privs',
      { capabilities: `${BIND}=ep`, flag: '--no-new-privs' },
      /capabilities/,
    ],
    ['all of them on a nosuid mount', { mode: 0o6755, capabilities: `${BIND}=ep`, nosuid: true }, null],
    ['an effective group of our own', { root: true, flag: `--egid=${OTHER}` }, /effective user or group/],
  ])('run warns just where the kernel turns it on: %s', ([, setting, warning], context) => {
    const user = asNobody(context);
    const { folder, program } = programWith(context, setting);
    const remount = 'mount --bind "$0" "$0" && mount -o remount,bind,nosuid "$0" && exec "$@"';
    const prefix = [
      ...(setting.nosuid ? [...withOwnMounts(context), 'sh', '-c', remount, folder] : []),
      ...(setting.root ? ['setpriv', '--keep-groups'] : user),
      ...(setting.flag ? [setting.flag] : []),
    ];
    const { stdout, stderr } = heapsmithAs(prefix, ['run', '--allocator', 'lea', '--', program]);
    need(
      context,
      !warning || stdout !== 'plain\n' || stderr !== '',
      'a place where a program can gain rights',
    );
    expect([stdout, stderr]).toEqual(
      warning ? ['secure\n', expect.stringMatching(warning)] : ['plain\n', ''],
    );
  });

  test("compare and tune run no library and none of glibc's settings, and record refuses", (context) => {
    const user = asNobody(context);
    const { folder, program } = programWith(context, { capabilities: `${BIND}=ep` });
    need(context, run([...user, program]).stdout === 'secure\n', 'a place where a program can gain rights');
    const heapsmith = (...args) => heapsmithAs(user, [...args, '--', program], folder);
    const contenders = ['--allocators', 'glibc,glibc-thp,glibc-lean,lea', '--json', '-'];
    const compared = JSON.parse(heapsmith('compare', ...contenders).stdout);
    const flagged = expect.stringMatching(/intercept nothing.*file capabilities/);
    expect(statuses(compared)).toEqual({
      glibc: 'ok',
      'glibc-thp': flagged,
      'glibc-lean': flagged,
      lea: flagged,
    });
    const tuned = JSON.parse(heapsmith('tune', ...contenders).stdout);
    for (const { verdict } of [compared, tuned])
      expect(verdict.text).toMatch(
        /^no library can be preloaded: \S+ has file capabilities.*which has none\.$/,
      );
    expect(heapsmith('run', '--allocator', 'glibc-lean').stderr).toContain('file capabilities');
    expect(heapsmith('record', '-o', 'trace')).toMatchObject({
      status: 1,
      stderr: expect.stringContaining('file capabilities'),
    });
  });
});

test.for([
  ['A=1', false],
  ['-u A', false],
  ['--', false],
  ['-i', true],
  ['-', true],
  ['A=1 env -u LD_PRELOAD', true],
  ['--unset=LD_PRELOAD', true],
  ['LD_PRELOAD=', true],
])('behind env %s, it knows whether the library is loaded', ([words, dropped]) => {
  const command = ['env', ...words.split(' '), '/bin/cat', '/proc/self/maps'];
  const { stdout } = succeed(command, { env: { LD_PRELOAD: allocatorPath('lea') } });
  expect([!stdout.includes('liblea'), obstacleTo(command) !== undefined]).toEqual([dropped, dropped]);
});

test('a script that is its own interpreter ends the search', () => {
  const script = join(scratch(), 'script');
  writeFileSync(script, `#!${script}\n`, { mode: 0o755 });
  expect(obstacleTo([script])).toBeUndefined();
});
