import { join } from 'node:path';
import { expect, test } from 'vitest';
import { benchCompare } from '../../lib/index.js';
import { packageRoot } from '../../lib/paths.js';
import { needScripts } from '../support/needs.js';

test('the suite of compare has a figure for the cost of each kind of tree, and for each goal', async (context) => {
  needScripts(
    context,
    ...['crowd.py', 'fickle.pl'].map((name) => join(packageRoot, 'bench/workloads/compare', name)),
  );
  const { results, targets } = await benchCompare({ quick: true });
  expect(results.map(({ status }) => status)).toEqual(Array(6).fill('ok'));
  expect(targets.filter(({ name }) => name.startsWith('winners'))).toHaveLength(5);
  expect(targets.find(({ name }) => name.endsWith('threads')).measured).toBeGreaterThan(0);
});
