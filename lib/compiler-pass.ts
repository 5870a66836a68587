import { existsSync, realpathSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { findProgram } from './allocators/interception.js';
import { loadablePath } from './allocators/loadable-path.js';
import { buildOnDemand } from './build-on-demand.js';
import { HeapsmithError } from './errors.js';
import { checkOptions, flag } from './options.js';
import { builtFile, packageRoot } from './paths.js';

export const CLANG = 'clang++-19';

/** A program of each Debian package that the pass needs. llvm-19 has llvm-config too, so the headers are checked. */
const PACKAGES = { 'clang-19': CLANG, 'llvm-19-dev': 'llvm-config-19', cmake: 'cmake' };

/** Gives the compiler's path, or throws with the packages to install. */
export function checkPassTools(): string {
  const present = (name: string, program: string): boolean => {
    const path = findProgram(program);
    return (
      path !== undefined &&
      (name !== 'llvm-19-dev' || existsSync(join(realpathSync(path), '../../include/llvm')))
    );
  };
  const missing = Object.entries(PACKAGES).flatMap(([name, program]) => (present(name, program) ? [] : name));
  if (missing.length > 0)
    throw new HeapsmithError(
      `the compiler pass needs ${missing.join(' and ')}; install ${missing.length > 1 ? 'those packages' : 'that package'}`,
    );
  return findProgram(CLANG) ?? CLANG;
}

/** The flags that make clang 19 use the CustomNew pass, for compiling and linking alike. None needs quoting.
 * With `debug`, each `new` stays as it is and tells the recorder its type. */
export async function compilerFlags(options: { debug?: boolean | undefined } = {}): Promise<string[]> {
  checkOptions(options, { debug: flag });
  checkPassTools();
  const built = await buildOnDemand({
    name: 'pass',
    sources: ['native/llvm'],
    commands: [
      ['cmake', '-S', join(packageRoot, 'native/llvm'), '-B', '.'],
      ['cmake', '--build', '.', '--parallel', '2'],
    ],
  });
  const libraries = loadablePath(dirname(builtFile('libcustomnew.so')));
  const linking = options.debug
    ? ['-z', 'dynamic-undefined-weak']
    : [
        '--push-state',
        '--no-as-needed',
        join(libraries, 'libcustomnew.so'),
        '--pop-state',
        '-rpath',
        libraries,
      ];
  return [
    '--start-no-unused-arguments',
    '-g',
    options.debug ? '-fstandalone-debug' : '-fnew-alignment=8',
    `-fpass-plugin=${loadablePath(join(built, options.debug ? 'debug-pass.so' : 'customnew-pass.so'))}`,
    ...linking.flatMap((word) => ['-Xlinker', word]),
    '--end-no-unused-arguments',
  ];
}
