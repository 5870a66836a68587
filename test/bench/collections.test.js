import { expect, test, vi } from 'vitest';
import { benchCollections, benchRealloc } from '../../lib/index.js';
import { isInstalled, need, needPeers, needTool } from '../support/helpers.js';

test('the quick suite runs every structure under every mode, to the same checksum', async (context) => {
  needPeers(context);
  need(context, isInstalled('mimalloc3'), 'mimalloc3');
  needTool(context, 'cargo');
  const { results, targets } = await benchCollections({ quick: true, runs: 1 });
  const unmeasured = results.filter(({ status }) => status !== 'ok');
  expect(
    unmeasured.filter(({ status, allocator }) => status !== 'skipped' || !allocator.endsWith('mremap')),
  ).toEqual([]);
  expect(results.filter(({ workload }) => workload === 'list')).toHaveLength(15);
  expect(results.find(({ allocator }) => allocator === 'GrowableBuffer').speedup.value).toBeGreaterThan(0);
  expect(targets).toHaveLength(13);
});

test('without cargo, the Rust workloads are skipped by name', async ({ onTestFinished }) => {
  vi.stubEnv('PATH', '/absent');
  onTestFinished(() => vi.unstubAllEnvs());
  const { results } = await benchCollections({ quick: true, runs: 1, workloads: ['rust-vec-pages'] });
  expect(new Set(results.map(({ status, reason }) => `${status}: ${reason}`))).toEqual(
    new Set([expect.stringMatching(/^skipped: cargo is not installed/)]),
  );
});

test('a variant whose setting Brug refuses has failed, and is not measured as the default', async () => {
  const allocators = [{ name: 'odd', allocator: 'brug', variables: { BRUG_SWITCH_POINT: 'lots' } }];
  const { results } = await benchRealloc({ quick: true, runs: 1, workloads: ['start-up'], allocators });
  expect(results).toMatchObject([
    { allocator: 'odd', status: 'failed', reason: expect.stringContaining('"lots"') },
  ]);
});
