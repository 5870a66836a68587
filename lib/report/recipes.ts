// The lines that put an exported allocator to use.

import { basename, relative, resolve } from 'node:path';
import { asAssignments } from '../allocators/environment.js';
import type { ExportedAllocator } from '../allocators/export.js';
import { processorOf } from '../allocators/targets.js';
import { quoted } from '../shell.js';

const PLAIN = /^[\w@+=:,./-]+$/;

function forDocker(text: string): string {
  return PLAIN.test(text) ? text : `"${text.replace(/["\\$]/g, '\\$&')}"`;
}

function forSystemd(text: string): string {
  return PLAIN.test(text) ? text : `"${text.replace(/["\\]/g, '\\$&').replaceAll('%', '%%')}"`;
}

/** Each library's own files, and no others that the folder may have. */
function stemsOf(files: readonly string[]): string[] {
  return files.flatMap((file) => /^(.*)\.sha256$/.exec(file)?.[1] ?? []);
}

/** Docker copies only from inside the folder in which it builds, and takes each source for a pattern. */
function copyLines({ files, prefix }: ExportedAllocator, folder: string): string[] {
  const inside = relative('.', folder) || '.';
  const outside = /^\.\.(\/|$)/.test(inside);
  const source = outside ? basename(resolve(folder)) : inside;
  const literal = source.replace(/[*?[]/g, '[$&]').replace(/["'\\$]/g, '\\$&');
  const words = [...stemsOf(files).map((stem) => `${literal}/${stem}*`), `${prefix}/`];
  return [
    outside ? '# In a Dockerfile, with the folder moved beside it' : '# In a Dockerfile',
    `COPY ${PLAIN.test(source) && !source.startsWith('-') ? words.join(' ') : JSON.stringify(words)}`,
  ];
}

const textOf = (sections: string[][]): string =>
  `${sections.map((lines) => lines.join('\n')).join('\n\n')}\n`;

function needsLine({ target, linux, glibc, musl, libraries, glibcxx }: ExportedAllocator): string {
  const needs = [
    ...(glibc ? [`glibc ${glibc} or later`] : []),
    ...(musl ? [`musl ${musl} or later`] : []),
    ...libraries.map((name) =>
      glibcxx && name.startsWith('libstdc++') ? `${name} with GLIBCXX_${glibcxx}` : name,
    ),
  ];
  const processor = processorOf(target);
  const system = `${processor} Linux${linux ? ` ${linux} or later` : ''}`;
  const arm = ' Pages may have 4, 16 or 64 KiB. It has been tested only under emulation.';
  return `It needs ${system}${needs.length > 0 ? `, with ${needs.join(', ')}` : ''}.${processor === 'aarch64' ? arm : ''}`;
}

export function recipesFor(exported: ExportedAllocator, folder: string): string {
  const { files, prefix, environment } = exported;
  const variables = Object.entries(environment);
  const copied = files.length > 0;
  if (!copied && variables.length === 0)
    return 'That is the default, so there is nothing to copy or to set.\n';
  const here = quoted([folder.startsWith('-') ? `./${folder}` : folder]);
  const written = [`Wrote to ${folder}:`, ...files.map((file) => `  ${file}`), needsLine(exported)];
  const archive = files.find((file) => file.endsWith('.a'));
  if (archive)
    return textOf([
      written,
      [
        `# To link it, with or without -static; cc must be a compiler for ${exported.target}`,
        `cc program.c -I ${here} -Wl,-u,anvil_owns ${here}/${archive} -pthread -o program`,
      ],
      ...(variables.length > 0
        ? [['# To run it', quoted(['env', ...asAssignments(environment), './program'])]]
        : []),
    ]);
  return textOf([
    copied ? written : ['It has no library, only settings, so nothing was copied.'],
    [
      ...(copied ? copyLines(exported, folder) : ['# In a Dockerfile']),
      ...variables.map(([key, value]) => `ENV ${key}=${forDocker(value)}`),
    ],
    ...(copied && resolve(folder) !== prefix
      ? [
          [
            '# On a host, as root',
            `install -D -m 644 -t ${prefix} ${stemsOf(files)
              .map((stem) => `${here}/${stem}*`)
              .join(' ')}`,
          ],
        ]
      : []),
    [
      '# In a systemd unit: systemctl edit UNIT',
      '[Service]',
      ...variables.map(([key, value]) => `Environment=${forSystemd(`${key}=${value}`)}`),
    ],
  ]);
}
