// Other systems, as this machine can stand in for them: their real libc under its own loader, qemu for ARM, and a filter
// for an old kernel. scripts/tools.sh and scripts/build-system-tests.sh provide the parts.

import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { packageRoot, toolsDirectory } from '../../lib/paths.js';
import { native, need } from './helpers.js';

export const tools = toolsDirectory();
const vendored = (name, file) => join(packageRoot, 'vendor', name, file);

export const sysroot = (tool, processor = 'x86_64') =>
  join(tools, tool, `${processor}-conda-linux-gnu/sysroot`);
export const loaderOf = (tool) => join(sysroot(tool), 'lib64/ld-linux-x86-64.so.2');
/** With the libstdc++ of `runtime`. */
export const libraryPath = (tool, runtime = tool) => `${sysroot(tool)}/lib64:${join(tools, runtime, 'lib')}`;

export const needFiles = (context, ...paths) => {
  for (const path of paths) need(context, existsSync(path), `${path} (see scripts/tools.sh)`);
};

class System {
  /** `loader` has the words before a dynamic program, and `machine` those before any. */
  constructor(facts) {
    Object.assign(this, { pageSize: 4096, emulated: false, machine: [], ...facts });
    this.musl = this.target.endsWith('musl');
    this.binaries = join(
      packageRoot,
      'build',
      this.target === 'x86_64-linux-gnu' ? 'Release' : `targets/${this.target}`,
    );
  }

  program(name) {
    return join(packageRoot, 'build-tests/systems', this.target, name);
  }

  library(name = 'anvil') {
    return join(this.binaries, `lib${name}.so`);
  }

  /** The variables are for the program alone, and not for what starts it. */
  command(context, [name, ...args], variables = {}) {
    const program = name.startsWith('/') ? name : this.program(name);
    needFiles(context, program, ...this.needs);
    const assignments = Object.entries(variables).map((pair) => pair.join('='));
    const loader = name.endsWith('-static') ? [] : this.loader;
    return this.emulated
      ? [...this.machine, ...assignments.flatMap((each) => ['-E', each]), ...loader, program, ...args]
      : [...this.machine, '/usr/bin/env', ...assignments, ...loader, program, ...args];
  }
}

const glibc = (version, more) => {
  const tool = `glibc-${version}`;
  return new System({
    name: `glibc ${version}`,
    target: 'x86_64-linux-gnu',
    needs: [loaderOf(tool)],
    loader: [loaderOf(tool), '--library-path', libraryPath(tool, 'glibc-2.17')],
    ...more,
  });
};

const qemu = vendored('qemu', 'qemu-aarch64-static');
const armMusl = vendored('arm-musl', 'libc.so');

function arm(libc, kib) {
  // Under qemu with larger pages, the loader of 2.17 crashes in any program. The other is libc6-arm64-cross.
  const [name, root] =
    kib === 4
      ? ['glibc 2.17', sysroot('arm-glibc-2.17', 'aarch64')]
      : ["Debian's glibc", '/usr/aarch64-linux-gnu'];
  const musl = libc === 'musl';
  return new System({
    name: `aarch64 with ${musl ? 'musl' : name} and pages of ${kib} KiB`,
    target: `aarch64-linux-${libc}`,
    emulated: true,
    pageSize: kib * 1024,
    needs: [qemu, musl ? armMusl : join(root, 'lib/libc.so.6')],
    // For larger pages it must reserve the addresses, or it now and then finds no aligned ones for `mmap`.
    machine: [
      qemu,
      ...(kib > 4 ? ['-p', String(kib * 1024), '-R', '128G'] : []),
      ...(musl ? [] : ['-L', root]),
    ],
    loader: musl ? [armMusl] : [],
  });
}

export const oldGlibcs = [
  glibc('2.17', { name: 'glibc 2.17 on Linux 3.10', oldKernel: true, machine: [native('main-old-kernel')] }),
  glibc('2.28'),
];

export const systems = [
  ...oldGlibcs,
  new System({
    name: 'musl',
    target: 'x86_64-linux-musl',
    needs: [vendored('musl', 'libc.so')],
    loader: [vendored('musl', 'libc.so')],
  }),
  ...['gnu', 'musl'].flatMap((libc) => [4, 16, 64].map((kib) => arm(libc, kib))),
];

/** For `describe.for`. */
export const named = (list) => list.map((system) => [system.name, system]);
