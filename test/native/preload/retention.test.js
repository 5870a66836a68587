import { expect, test } from 'vitest';
import { allocatorEnvironment } from '../../../lib/allocators/environment.js';
import { native, needNativeTests, succeed } from '../../support/helpers.js';

test.for(['brug', 'anvil'])('under %s no thread waits while another gives memory back', (name, context) => {
  needNativeTests(context);
  const { stdout } = succeed([native('main-slow-release')], { env: allocatorEnvironment(name) });
  expect(Number(stdout)).toBeGreaterThan(0);
});
