import { readFileSync } from 'node:fs';
import { dirname, join, relative } from 'node:path';
import { defineConfig, type Plugin } from 'vitest/config';
import { BaseSequencer, type TestSpecification } from 'vitest/node';

const root = import.meta.dirname;

/** What `npm run test:systems` runs. */
const SYSTEMS = ['test/systems/*.test.js', 'test/package/install.test.js'];
/** These start first, so that none is left to run alone at the end. */
const LONGEST = /(install|unit|manual|in-use|cases)\.test\.js$/;

/** Tests import the built code, which Node loads much faster than vitest can the sources. One that mocks a module needs those. */
const built: Plugin = {
  name: 'built',
  enforce: 'pre',
  resolveId(source, importer) {
    if (!importer?.startsWith(join(root, 'test/')) || !source.startsWith('..')) return null;
    const path = relative(root, join(dirname(importer), source));
    const takes = /^(lib|bench)\//.test(path) && !/vi\.(mock|doMock)\(/.test(readFileSync(importer, 'utf8'));
    return takes ? join(root, 'dist', path) : null;
  },
};

class LongestFirst extends BaseSequencer {
  override async sort(files: TestSpecification[]): Promise<TestSpecification[]> {
    const rank = ({ moduleId }: TestSpecification): number => Number(!LONGEST.test(moduleId));
    return (await super.sort(files)).sort((a, b) => rank(a) - rank(b));
  }
}

export default defineConfig({
  plugins: [built],
  test: {
    projects: [
      { extends: true, test: { name: 'main', include: ['test/**/*.test.js'], exclude: SYSTEMS } },
      { extends: true, test: { name: 'systems', include: SYSTEMS } },
    ],
    server: { deps: { external: [join(root, 'dist/')] } },
    sequence: { sequencer: LongestFirst },
    // Only there to end a hang: no test passes or fails by its speed.
    testTimeout: 180_000,
    hookTimeout: 180_000,
    // Many tests wait for a process.
    maxWorkers: 4,
  },
});
