// The lines that put an exported allocator to use.

import { basename, relative, resolve } from 'node:path';
import type { ExportedAllocator } from '../allocators/export.js';
import { quoted } from '../choose/deploy.js';

const PLAIN = /^[\w@+=:,./-]+$/;

function forDocker(text: string): string {
  return PLAIN.test(text) ? text : `"${text.replace(/["\\$]/g, '\\$&')}"`;
}

function forSystemd(text: string): string {
  return PLAIN.test(text) ? text : `"${text.replace(/["\\]/g, '\\$&').replaceAll('%', '%%')}"`;
}

/** Docker copies only from inside the folder in which it builds, and takes the source for a pattern. */
function copyLine(folder: string, prefix: string): string {
  const inside = relative('.', folder) || '.';
  const source = `${/^\.\.(\/|$)/.test(inside) ? basename(resolve(folder)) : inside}/`;
  if (PLAIN.test(source) && !source.startsWith('-')) return `COPY ${source} ${prefix}/`;
  return `COPY ${JSON.stringify([source.replace(/[*?[]/g, '[$&]').replace(/["'\\$]/g, '\\$&'), `${prefix}/`])}`;
}

export function recipesFor(
  { files, prefix, environment, glibc, libraries }: ExportedAllocator,
  folder: string,
): string {
  const variables = Object.entries(environment);
  if (variables.length === 0) return 'That is the default, so there is nothing to copy or to set.\n';
  const copied = files.length > 0;
  const needs = [...(glibc ? [`glibc ${glibc} or later`] : []), ...libraries].join(', ');
  const glob = files.every((file) => file.includes('.so')) ? '*.so*' : '*';
  const here = quoted([folder.startsWith('-') ? `./${folder}` : folder]);
  const sections = [
    copied
      ? [
          `Wrote to ${folder}:`,
          ...files.map((file) => `  ${file}`),
          ...(needs ? [`It needs x86_64 Linux with ${needs}.`] : []),
        ]
      : ['It has no library, only settings, so nothing was copied.'],
    [
      '# In a Dockerfile',
      ...(copied ? [copyLine(folder, prefix)] : []),
      ...variables.map(([key, value]) => `ENV ${key}=${forDocker(value)}`),
    ],
    ...(copied && resolve(folder) !== prefix
      ? [['# On a host, as root', `install -D -m 644 -t ${prefix} ${here}/${glob}`]]
      : []),
    [
      '# In a systemd unit: systemctl edit UNIT',
      '[Service]',
      ...variables.map(([key, value]) => `Environment=${forSystemd(`${key}=${value}`)}`),
    ],
  ];
  return `${sections.map((lines) => lines.join('\n')).join('\n\n')}\n`;
}
