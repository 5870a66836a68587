import { expect } from 'vitest';
import { heapsmith, scratch } from './helpers.js';

/** Exports to where it will run, and gives the variables that the lines for systemd set. */
export function exported(...args) {
  const folder = scratch();
  const { status, stdout, stderr } = heapsmith(['export', ...args, '-o', folder, '--prefix', folder]);
  expect({ status, stderr }).toEqual({ status: 0, stderr: '' });
  const variables = (prefix) =>
    Object.fromEntries(
      [...stdout.matchAll(new RegExp(`^${prefix}(\\w+)=(.*)`, 'gm'))].map((match) => match.slice(1)),
    );
  expect(variables('ENV ')).toEqual(variables('Environment='));
  return { folder, stdout, env: variables('Environment=') };
}
