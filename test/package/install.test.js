import {
  cpSync,
  existsSync,
  mkdirSync,
  readdirSync,
  readFileSync,
  realpathSync,
  rmSync,
  symlinkSync,
  writeFileSync,
} from 'node:fs';
import { join } from 'node:path';
import { afterAll, beforeEach, describe, expect, test } from 'vitest';
import { findProgram } from '../../lib/allocators/interception.js';
import { TARGETS } from '../../lib/allocators/targets.js';
import { packageRoot } from '../../lib/paths.js';
import { isInstalled, need, needTool, run, succeed } from '../support/helpers.js';
import { asNobody } from '../support/needs.js';
import { needFiles, tools } from '../support/systems.js';
import { makeTooNew } from '../support/too-new.js';
import { timeout, User } from '../support/user.js';

const MOST_KIB = 45 * 1024;
const BARE = 'node npm sh cat perl dirname sed uname getconf ldd bash sha256sum mktemp mkdir rm'.split(' ');
const tool = (name) => join(packageRoot, 'node_modules/.bin', name);
let user;
let packed;

function tarball() {
  if (!packed) {
    if (existsSync(join(tools, 'zig'))) user.lend('zig');
    succeed(['git', 'clone', '-q', user.repository, 'clone'], user.at(user.home));
    const { stdout } = succeed(['npm', 'pack', '--silent'], user.at(join(user.home, 'clone')));
    expect(stdout).toMatch(/^heapsmith-[\d.]+\.tgz\n$/);
    packed = join(user.home, 'clone', stdout.trim());
  }
  return packed;
}

/** A PATH with no compiler, make, Python or apt. */
function barePath() {
  const folder = join(user.home, 'bare');
  if (!existsSync(folder)) {
    mkdirSync(folder);
    for (const name of BARE) symlinkSync(realpathSync(findProgram(name)), join(folder, name));
  }
  return { PATH: folder };
}

function expectItWorks(options, command = 'node_modules/.bin/heapsmith') {
  const heapsmith = (...args) => succeed([command, ...args], options).stdout;
  const screen = heapsmith('bench', 'realloc', '--quick', '--runs', '1');
  for (const name of [
    'glibc',
    'jemalloc',
    'mimalloc',
    'tcmalloc',
    'anvil',
    'brug',
    ...(isInstalled('mimalloc3') ? ['mimalloc3'] : []),
  ])
    expect(screen).toMatch(new RegExp(`^ {2}${name} +[\\d.]+ m?s `, 'm'));
  expect(screen).toContain('Verdict');
  expect(screen).not.toContain('failed');
  expect(heapsmith('run', '--', 'cat', '/proc/self/maps')).toMatch(
    new RegExp(`${options.cwd}/.*/heapsmith/build/Release/libbrug.so`),
  );
  expect(heapsmith('compare', '--runs', '2', '--html', '-', '--', 'perl', '-e', '1')).toContain('<svg');
}

function expectItImports(options) {
  const script = `import('heapsmith').then(({ openHeap, Block }) => console.log(openHeap('brug').alloc(5).size, Block === require('heapsmith').Block))`;
  expect(succeed(['node', '-e', script], options).stdout).toBe('5 true\n');
}

function installLocally(name, args, env) {
  const options = user.inProject(name, env);
  succeed(['npm', 'install', ...args], options);
  return { options, root: join(options.cwd, 'node_modules/heapsmith') };
}

function expectGlobalInstallWorks(name, source, env) {
  const options = user.inProject(name, env);
  succeed(['npm', 'install', '--global', '--prefix', options.cwd, source], options);
  expectItWorks(options, 'bin/heapsmith');
}

beforeEach((context) => {
  if (user) return;
  need(context, findProgram('apt-get') && existsSync(join(packageRoot, 'vendor/jemalloc')), "Debian's apt");
  for (const name of ['git', 'make', 'python3', ...BARE]) needTool(context, name);
  need(context, existsSync(join(packageRoot, '.git')), 'a git checkout');
  if (process.getuid() === 0) asNobody(context);
  need(context, run(['npm', 'view', '--fetch-retries=0', 'zod', 'name']).status === 0, 'the npm registry');
  user = new User();
});

afterAll(() => user && rmSync(user.home, { recursive: true, force: true }), timeout);

describe('the tarball of a fresh clone', { timeout }, () => {
  test('works with scripts off and no compiler, in 45 MiB', () => {
    const { options, root } = installLocally(
      'scripts-off',
      ['--ignore-scripts', '--offline', '--engine-strict', tarball()],
      barePath(),
    );
    expectItWorks(options);
    expectItImports(options);
    expect(Number.parseInt(succeed(['du', '-sk', join(root, '..')]).stdout, 10)).toBeLessThanOrEqual(
      MOST_KIB,
    );
    expect(readdirSync(join(root, 'vendor/jemalloc'))).toContain('copyright');
    if (isInstalled('mimalloc3')) expect(readdirSync(join(root, 'vendor/mimalloc3'))).toContain('copyright');
    expect(readdirSync(join(root, 'build/Release'))).toContain('libheapsmith-rust.a');
    expect(readFileSync(join(root, 'dist/lib/report/echarts.js'), 'utf8')).toMatch(
      /Apache License.*Apache Software Foundation.*zrender/s,
    );
  });

  test('exports Anvil for every target', (context) => {
    needFiles(context, join(tools, 'zig'));
    const { options, root } = installLocally('targets', ['--ignore-scripts', tarball()], barePath());
    for (const target of TARGETS)
      for (const form of [[], ['--static']])
        succeed(['node_modules/.bin/heapsmith', 'export', 'anvil', '--target', target, ...form], options);
    rmSync(join(root, 'build/targets'), { recursive: true });
    expect(
      run(['node_modules/.bin/heapsmith', 'export', 'anvil', '--target', TARGETS[1]], options),
    ).toMatchObject({
      status: 1,
      stderr: expect.stringMatching(/no libanvil.so for aarch64-linux-gnu.*zig/),
    });
  });

  test('is made with no zig too, and says what it leaves out', (context) => {
    if (findProgram('zig')) need(context, false, 'a PATH with no zig');
    const clone = join(tarball(), '..');
    const elsewhere = user.inProject('no-zig');
    const { stdout, stderr } = succeed(
      ['npm', 'pack', '--json', '--pack-destination', elsewhere.cwd],
      user.at(clone, { HEAPSMITH_TOOLS: elsewhere.cwd }),
    );
    expect(stderr).toMatch(
      /left out for aarch64-linux-gnu, x86_64-linux-musl, aarch64-linux-musl.*\n.*tools.sh zig/,
    );
    const paths = JSON.parse(stdout)[0].files.map(({ path }) => path);
    expect(paths).toContain('build/Release/libanvil.a');
    expect(paths.filter((path) => path.startsWith('build/targets'))).toEqual([]);
  });

  test('builds nothing with scripts on', () => {
    const { options, root } = installLocally('scripts-on', [tarball()]);
    expect(readdirSync(join(root, 'build')).filter((name) => name !== 'targets')).toEqual(['Release']);
    expectItWorks(options);
  });

  test('installs globally', () => expectGlobalInstallWorks('global', tarball(), barePath()));

  test('installs with pnpm', () => {
    const options = user.inProject('pnpm', barePath());
    // The user may not be let into the checkout.
    cpSync(join(packageRoot, 'node_modules/pnpm'), join(user.home, 'pnpm-itself'), { recursive: true });
    succeed(['node', join(user.home, 'pnpm-itself/bin/pnpm.cjs'), 'add', tarball()], options);
    expectItWorks(options);
    expectItImports(options);
  });

  test('says what to do where its binaries cannot load, and then builds from source', () => {
    const { options, root } = installLocally('too-new', ['--ignore-scripts', tarball()]);
    const release = join(root, 'build/Release');
    for (const name of ['heapsmith.node', 'libanvil.so']) makeTooNew(join(release, name));
    succeed(['sh', '-c', 'sha256sum ./*.so heapsmith* >SHA256SUMS'], user.at(release));
    const remedy = `run \`npm run install\` in ${root}`;
    for (const [args, cause] of [
      [['run', '--', 'true'], 'GLIBC_2.99'],
      [['env', 'anvil'], 'needs glibc 2.99'],
    ]) {
      const { status, stderr } = run(['node_modules/.bin/heapsmith', ...args], options);
      expect(status).toBe(1);
      expect(stderr).toContain(cause);
      expect(stderr).toContain(remedy);
    }
    expect(succeed(['npm', 'run', 'install'], user.at(root, barePath())).stderr).toMatch(
      /do not load here.*\n.*is missing/,
    );

    expect(succeed(['npm', 'run', 'install'], user.at(root, { CXX: 'false' })).stderr).toContain(
      'the build failed',
    );

    // Against the headers and libraries of glibc 2.17, where those are at hand.
    const old =
      existsSync(join(tools, 'glibc-2.17')) && join(user.lend('glibc-2.17'), 'bin/x86_64-conda-linux-gnu');
    const built = succeed(
      ['npm', 'run', 'install'],
      user.at(root, old ? { CC: `${old}-gcc`, CXX: `${old}-g++` } : {}),
    );
    expect(built.stderr).not.toMatch(/the build failed|this system alone/);
    expectItWorks(options);
  });

  test('passes publint and arethetypeswrong', () => {
    succeed([tool('publint'), 'run', '--strict', tarball()]);
    succeed([tool('attw'), '--no-definitely-typed', tarball()]);
  });

  test.for([
    ['commonjs', 'node10', 'ts'],
    ['node16', 'node16', 'cts'],
    ['nodenext', 'nodenext', 'mts'],
    ['esnext', 'bundler', 'ts'],
  ])('has types for module %s, resolved as %s', ([module, resolution, extension]) => {
    const { options } = installLocally(`types-${module}`, ['--ignore-scripts', tarball()]);
    const file = `use.${extension}`;
    cpSync(join(packageRoot, 'test/package/sources/use.ts'), join(options.cwd, file));
    const settings = {
      strict: true,
      noEmit: true,
      target: 'es2022',
      module,
      moduleResolution: resolution,
      esModuleInterop: true,
    };
    writeFileSync(
      join(options.cwd, 'tsconfig.json'),
      JSON.stringify({ compilerOptions: settings, files: [file] }),
    );
    succeed([tool('tsc')], { cwd: options.cwd });
  });
});

describe('a git URL', { timeout }, () => {
  test('installs in a project', () => {
    const { options } = installLocally('git', [`git+file://${user.repository}`]);
    expectItWorks(options);
    expectItImports(options);
  });

  test('installs globally', () => expectGlobalInstallWorks('git-global', `git+file://${user.repository}`));

  test('says what to do with scripts off', () => {
    const { options } = installLocally('git-scripts-off', [
      '--ignore-scripts',
      `git+file://${user.repository}`,
    ]);
    expect(run(['node_modules/.bin/heapsmith', 'doctor'], options)).toMatchObject({
      status: 1,
      stderr: expect.stringMatching(/not built.*npm pack/),
    });
  });
});
