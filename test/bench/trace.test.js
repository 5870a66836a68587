import { expect, test } from 'vitest';
import { newPython } from '../../bench/suites/trace-scripts.js';
import { findProgram } from '../../lib/allocators/interception.js';
import { benchTrace } from '../../lib/index.js';
import { need, needTool } from '../support/helpers.js';

test('the quick suite runs every tool, and has a figure for every target', async (context) => {
  for (const tool of ['heaptrack', 'valgrind', 'sqlite3', 'perl', 'tar']) needTool(context, tool);
  need(context, !findProgram('heaptrack_gui'), 'a heaptrack that opens no window');
  need(context, newPython(), 'the Python of scripts/tools.sh');
  const { results, targets } = await benchTrace({ quick: true, runs: 1 });
  expect(results.filter(({ status }) => status !== 'ok')).toEqual([]);
  expect(targets).toHaveLength(21);
  expect(targets.filter(({ unit, met }) => [' B', ' MiB', ''].includes(unit) && !met)).toEqual([]);
});
