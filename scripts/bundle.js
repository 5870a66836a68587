// Finishes dist/ after tsc: bundles the libraries that it carries, and adds the entry for `require`.

import { cpSync, mkdirSync, readdirSync, readFileSync, rmSync, statSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { build } from 'esbuild';

const root = join(import.meta.dirname, '..');

/** Its licence, with any notices and the licences of its parts. */
function licenceOf(library) {
  const folder = join(root, 'node_modules', library);
  const textsAt = (path) =>
    statSync(path).isDirectory()
      ? readdirSync(path).flatMap((name) => textsAt(join(path, name)))
      : readFileSync(path, 'utf8').trim();
  const names = readdirSync(folder).filter((name) => /^(licen[cs]e|notice)/i.test(name));
  if (names.length === 0) throw new Error(`${library} has no licence file, so it cannot be bundled`);
  return [library, ...names.flatMap((name) => textsAt(join(folder, name)))].join('\n\n');
}

async function bundle(source, output, options = {}) {
  const { outputFiles, metafile } = await build({
    absWorkingDir: root,
    entryPoints: [source],
    loader: { '.css': 'text' },
    format: 'esm',
    bundle: true,
    minify: true,
    metafile: true,
    write: false,
    ...options,
  });
  const libraries = new Set(
    Object.keys(metafile.inputs).flatMap(
      (path) => /.*node_modules\/((?:@[^/]+\/)?[^/]+)/.exec(path)?.[1] ?? [],
    ),
  );
  const licences = [...libraries].sort().map(licenceOf).join('\n\n\n').replaceAll('*/', '* /');
  mkdirSync(dirname(join(root, output)), { recursive: true });
  writeFileSync(join(root, output), `${outputFiles[0].text}${licences && `/*\n${licences}\n*/\n`}`);
}

/** Under `node16`, TypeScript lets CommonJS import only CommonJS, so that gets the same declarations in its own scope. */
function addRequireEntry() {
  const folder = join(root, 'dist/require');
  rmSync(folder, { recursive: true, force: true });
  for (const part of ['lib', 'bench/suites'])
    cpSync(join(root, 'dist', part), join(folder, part), {
      recursive: true,
      filter: (path) => !/(\.js|\/cli|\/browser)$/.test(path),
    });
  writeFileSync(join(folder, 'package.json'), '{ "type": "commonjs" }\n');
  writeFileSync(join(folder, 'lib/index.js'), "module.exports = require('../../lib/index.js');\n");
}

for (const name of ['changes', 'explorer', 'lines', 'maps', 'rows'])
  await bundle(`lib/report/browser/${name}.ts`, `dist/pages/${name}.js`);
for (const name of ['report/echarts', 'zod']) await bundle(`lib/${name}.ts`, `dist/lib/${name}.js`);
// It is CommonJS, and requires Node's own modules.
await bundle('lib/inspect/prometheus.ts', 'dist/lib/inspect/prometheus.js', {
  platform: 'node',
  banner: {
    js: "import { createRequire } from 'node:module'; const require = createRequire(import.meta.url);",
  },
});
addRequireEntry();
