// The lines that put a winner to use.

import { type Allocator, isSetting } from '../allocators/catalogue.js';
import { asAssignments, environmentOf } from '../allocators/environment.js';
import { findAllocator } from '../allocators/locate.js';
import { inheritedSettings } from '../measure/launcher.js';
import type { Variant } from '../measure/workload.js';
import { quoted } from '../shell.js';

/** The two ways to run a command under a winner: with `heapsmith run` and its options, and with plain variables. */
export function deployLines(
  command: readonly string[],
  variables: Record<string, string>,
  run?: { options: readonly string[]; settings?: Record<string, string> },
): string[] {
  const plain = quoted(['env', ...asAssignments(variables), ...command]);
  if (!run) return [plain];
  const settings = asAssignments(run.settings ?? {});
  const heapsmith = process.env.npm_command === 'exec' ? ['npx', 'heapsmith'] : ['heapsmith'];
  return [
    quoted([
      ...(settings.length > 0 ? ['env', ...settings] : []),
      ...heapsmith,
      'run',
      ...run.options,
      '--',
      ...command,
    ]),
    '# or with no Node; for Docker or systemd, see heapsmith export',
    plain,
  ];
}

/** The caller's settings that bear on an allocator. One that takes a base may have any of ours under it. */
function inheritedBy({ kind, takesBase }: Allocator): Record<string, string> {
  return Object.fromEntries(
    Object.entries(inheritedSettings()).filter(
      ([key]) => takesBase || (kind === 'general' && key.startsWith('ANVIL_')),
    ),
  );
}

export function linesFor(
  { allocator: name, base, variables }: Variant,
  command: readonly string[],
): string[] {
  const allocator = findAllocator(name);
  const settings = { ...inheritedBy(allocator), ...variables };
  const environment = environmentOf({ ...allocator, variables: settings }, { base, inherited: {} });
  // `run` would put such an allocator's own settings over the variant's.
  if (isSetting(allocator) && Object.keys(variables).length > 0) return deployLines(command, environment);
  return deployLines(command, environment, {
    options: [
      '--allocator',
      allocator.library.from === 'path' ? allocator.library.path : allocator.name,
      ...(base ? ['--base', base] : []),
    ],
    settings,
  });
}
