// An ordinary user with a home of their own, who has the package only as a git repository.

import { chmodSync, cpSync, existsSync, mkdtempSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { findProgram } from '../../lib/allocators/interception.js';
import { packageRoot } from '../../lib/paths.js';
import { run, succeed } from './helpers.js';
import { NOBODY } from './needs.js';
import { tools } from './systems.js';

/** Only there to end a hang; without ccache an install from git builds everything. */
export const timeout = 900_000;

export class User {
  home = mkdtempSync(join(tmpdir(), 'heapsmith-user-'));
  repository = join(this.home, 'heapsmith.git');

  constructor() {
    chmodSync(this.home, 0o777);
    this.#keepNpmSettings();
    this.#commitWorkingTree();
  }

  /** Options for `run`, with nothing of npm's from this process. */
  at(cwd, env = {}) {
    const inherited = Object.keys(process.env).filter((name) =>
      /^(npm_|XDG_|INIT_CWD|HEAPSMITH_TOOLS)/.test(name),
    );
    return {
      cwd,
      timeout,
      ...(process.getuid() === 0 && { uid: NOBODY, gid: NOBODY }),
      env: {
        ...Object.fromEntries(inherited.map((name) => [name, undefined])),
        PATH: process.env.PATH.split(':')
          .filter((directory) => !directory.includes('node_modules'))
          .join(':'),
        HOME: this.home,
        ...(findProgram('ccache') && { CC: 'ccache cc', CXX: 'ccache c++' }),
        ...env,
      },
    };
  }

  /** Gives the user a tool of scripts/tools.sh, whose own folder may be closed to others. Returns its place. */
  lend(tool) {
    const folder = join(this.home, '.cache/heapsmith/tools');
    succeed(['mkdir', '-p', folder], this.at(this.home));
    const copy = (flags) => ['cp', flags, join(tools, tool), folder];
    if (run(copy('-al')).status !== 0) succeed(copy('-a'));
    return join(folder, tool);
  }

  /** The same in a new, empty project. */
  inProject(name, env) {
    succeed(['sh', '-c', 'mkdir "$0" && echo {} >"$0/package.json"', name], this.at(this.home));
    return this.at(join(this.home, name), env);
  }

  /** Those for the network and the headers. */
  #keepNpmSettings() {
    const settings = JSON.parse(succeed(['npm', 'config', 'list', '--json']).stdout);
    const kept = ['registry', 'cafile', 'proxy', 'https-proxy', 'noproxy', 'nodedir'].filter(
      (key) => settings[key],
    );
    const lines = [
      'audit=false',
      'prefer-offline=true',
      'update-notifier=false',
      ...kept.map((key) => `${key}=${settings[key]}`),
    ];
    writeFileSync(join(this.home, '.npmrc'), lines.join('\n'));
  }

  #commitWorkingTree() {
    const source = join(this.home, 'source');
    const files = succeed(['git', 'ls-files', '-z', '--cached', '--others', '--exclude-standard'], {
      cwd: packageRoot,
    });
    for (const file of files.stdout.split('\0').filter((name) => name && existsSync(join(packageRoot, name))))
      cpSync(join(packageRoot, file), join(source, file));
    const identity = ['-c', 'user.name=test', '-c', 'user.email=test@example.invalid'];
    for (const args of [
      ['init', '-q'],
      ['add', '-A'],
      [...identity, 'commit', '-qm', 'The working tree'],
    ])
      succeed(['git', ...args], { cwd: source });
    succeed(['git', 'clone', '-q', '--bare', source, this.repository]);
    if (process.getuid() === 0) succeed(['chown', '-R', `${NOBODY}:${NOBODY}`, this.repository]);
  }
}
