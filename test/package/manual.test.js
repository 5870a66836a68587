import { existsSync, mkdirSync, readdirSync, readFileSync, symlinkSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { expect, test } from 'vitest';
import { includeDirectory, packageRoot } from '../../lib/paths.js';
import { cli, heapsmith, needPass, needPeers, needTool, scratch, succeed } from '../support/helpers.js';
import { needScripts } from '../support/needs.js';

const pages = [
  'README.md',
  ...readdirSync(join(packageRoot, 'docs'), { recursive: true }).map((name) => `docs/${name}`),
]
  .filter((name) => name.endsWith('.md'))
  .map((name) => ({ name, text: readFileSync(join(packageRoot, name), 'utf8') }));

/** A shell's status for a job that was sent SIGTERM. */
const KILLED = 143;

const blocksIn = (language) =>
  pages.flatMap(({ name, text }) =>
    [...text.matchAll(new RegExp(`^\`\`\`${language}\n(.*?)^\`\`\`$`, 'gms'))].map((match) => ({
      place: `${name}:${text.slice(0, match.index).split('\n').length}`,
      code: match[1],
    })),
  );

/** A user's project, with the files that the manual supposes. */
function project() {
  const cwd = scratch();
  mkdirSync(join(cwd, 'node_modules/.bin'), { recursive: true });
  symlinkSync(packageRoot, join(cwd, 'node_modules/heapsmith'));
  symlinkSync(join(packageRoot, 'node_modules/@types'), join(cwd, 'node_modules/@types'));
  symlinkSync(cli, join(cwd, 'node_modules/.bin/heapsmith'));
  writeFileSync(join(cwd, 'package.json'), '{ "type": "module" }');
  writeFileSync(join(cwd, 'program'), '#!/bin/sh\n', { mode: 0o755 });
  writeFileSync(join(cwd, 'program.c'), 'int main(void) {}');
  writeFileSync(join(cwd, 'program.cpp'), 'int main() { delete new int; }');
  writeFileSync(join(cwd, 'numbers.bin'), new Float64Array(1000));
  return { cwd, env: { PATH: `${cwd}/node_modules/.bin:${process.env.PATH}` } };
}

/** A guide is one run from start to finish; any other block stands alone. install.test.js covers installing. */
function scripts() {
  const blocks = blocksIn('sh').filter(({ code }) => !/^(npm|pnpm) /.test(code));
  const guides = pages
    .filter(({ name }) => name.startsWith('docs/guides/'))
    .map(({ name }) => ({
      place: name,
      code: blocks.flatMap(({ place, code }) => (place.startsWith(name) ? code : [])).join(''),
    }));
  return [...guides, ...blocks.filter(({ place }) => !place.startsWith('docs/guides/'))];
}

test.for(scripts())('the commands at $place work', ({ code }, context) => {
  needPeers(context);
  if (code.includes('redis-server')) needTool(context, 'redis-benchmark');
  for (const tool of ['perl', 'python3']) if (code.includes(tool)) needTool(context, tool);
  for (const [, name] of code.matchAll(/path examples\)\/(\w+\.p[ly])/g))
    needScripts(context, join(packageRoot, 'examples', name));
  if (code.includes('cargo ')) needTool(context, 'cargo');
  if (code.includes('heapsmith flags')) needPass(context);
  const { stderr } = succeed(
    ['bash', '-euo', 'pipefail', '-c', `${code}\n[ -z "\${!-}" ] || wait $! || [ $? = ${KILLED} ]`],
    project(),
  );
  expect(stderr).not.toMatch(/cannot be preloaded|ignoring|nothing is intercepted/);
});

test.for(blocksIn('cpp'))('the C++ at $place compiles and runs', ({ code }) => {
  const options = project();
  const [, includes, rest] = /^((?:#include[^\n]*\n)+)(.*)$/s.exec(code);
  const compiler = ['c++', '-std=c++20', '-Wall', '-Werror', `-I${includeDirectory}`, '-x', 'c++', '-'];
  if (code.includes('HEAPSMITH_PRELOAD')) {
    // Commands build the same lines from the file.
    expect(readFileSync(join(packageRoot, 'examples/my-allocator.cpp'), 'utf8')).toContain(code);
  } else {
    succeed(compiler, { ...options, input: `${includes}int main() {${rest}}` });
    succeed(['./a.out'], options);
  }
});

test('the TypeScript passes a strict check, and runs', (context) => {
  needTool(context, 'perl');
  const options = project();
  const names = blocksIn('ts').map(({ place, code }) => {
    const name = place.replace(/\W/g, '-');
    writeFileSync(join(options.cwd, `${name}.ts`), code);
    return name;
  });
  expect(names.length).toBeGreaterThan(3);
  const tsc = [
    join(packageRoot, 'node_modules/.bin/tsc'),
    '--strict',
    '--module',
    'nodenext',
    '--skipLibCheck',
  ];
  succeed([...tsc, ...names.map((name) => `${name}.ts`)], options);
  for (const name of names) succeed(['node', `${name}.js`], options);
});

test('every link leads to a file and a heading', () => {
  const anchorsOf = (path) =>
    readFileSync(path, 'utf8')
      .match(/(?<=^#+ ).*/gm)
      .map((title) =>
        title
          .toLowerCase()
          .replace(/[^\w -]/g, '')
          .replaceAll(' ', '-'),
      );
  const broken = pages.flatMap(({ name, text }) =>
    (text.match(/(?<=\]\()[^):]+(?=\))/g) ?? []).filter((link) => {
      const [file, anchor] = link.split('#');
      const path = join(packageRoot, file ? join(dirname(name), file) : name);
      return !existsSync(path) || (anchor && !anchorsOf(path).includes(anchor));
    }),
  );
  expect(broken).toEqual([]);
});

test('every command has an example in its help, and a place in the manual', () => {
  const commands = heapsmith(['--help'])
    .stdout.split('Commands:')[1]
    .match(/(?<=^ {2})(?!help|heapsmith)\w+/gm);
  expect(commands).toEqual(expect.arrayContaining(['compare', 'run', 'doctor']));
  for (const command of commands) {
    expect(heapsmith([command, '--help']).stdout).toMatch(new RegExp(`Example:\n.*heapsmith ${command}`));
    expect(pages.find(({ name }) => name === 'docs/commands.md').text).toContain(`\`${command}`);
  }
});
