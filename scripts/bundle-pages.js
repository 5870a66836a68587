// Builds each script of the pages, with the libraries that it uses and their licences, into dist/pages/.

import { mkdirSync, readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { build } from 'esbuild';

const root = join(import.meta.dirname, '..');

function licenceOf(library) {
  const folder = join(root, 'node_modules', library);
  const file = readdirSync(folder).find((name) => /^licen[cs]e/i.test(name));
  return `${library}\n\n${readFileSync(join(folder, file), 'utf8').trim()}`;
}

mkdirSync(join(root, 'dist/pages'), { recursive: true });
for (const name of ['changes', 'explorer', 'maps', 'rows']) {
  const { outputFiles, metafile } = await build({
    absWorkingDir: root,
    entryPoints: [`lib/report/browser/${name}.ts`],
    loader: { '.css': 'text' },
    format: 'esm',
    bundle: true,
    minify: true,
    metafile: true,
    write: false,
  });
  const libraries = new Set(
    Object.keys(metafile.inputs).flatMap((path) => /node_modules\/([^/]+)/.exec(path)?.[1] ?? []),
  );
  const licences = [...libraries].sort().map(licenceOf).join('\n\n\n');
  writeFileSync(
    join(root, 'dist/pages', `${name}.js`),
    `${outputFiles[0].text}${licences && `/*\n${licences}\n*/\n`}`,
  );
}
