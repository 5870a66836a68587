// A trace with no allocations proves nothing about its program, so every tool says the same of it.

import { formatSize } from '../units.js';

/** Each with its remedy, from the likeliest; or the `bypass` that the recorder saw. */
export function causesOfNothing(sampleBytes: number, bypass?: string): string[] {
  if (bypass) return [`${bypass}.`];
  return [
    ...(sampleBytes > 0
      ? [
          `The program may allocate too little for one sample in ${formatSize(sampleBytes)}: record with a smaller --sample, or with --stacks.`,
        ]
      : []),
    'Another allocator may come before the recorder in LD_PRELOAD: put the recorder first.',
    'The program may be linked statically, or have a malloc of its own: build it to use a shared one.',
    "The work may be in another process: give that one's trace, which has its number after this one's name.",
  ];
}

const OPENING = 'nothing was recorded in';

/** For a report that says as much in a section of its own. */
export const otherWarnings = (warnings: readonly string[]): string[] =>
  warnings.filter((warning) => !warning.startsWith(OPENING));

/** `consequence` follows "so". */
export function nothingRecorded(
  file: string,
  sampleBytes: number,
  consequence: string,
  bypass?: string,
): string {
  return [
    `${OPENING} ${file}: it has no allocation, so ${consequence}.`,
    ...causesOfNothing(sampleBytes, bypass),
  ]
    .join(' ')
    .slice(0, -1);
}
