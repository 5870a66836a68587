// `npm run figures`: writes the manual's tables and charts from bench/results/.

import { join } from 'node:path';
import { readIfPresent } from '../../lib/files.js';
import { packageRoot } from '../../lib/paths.js';
import { saveFile } from '../../lib/save-file.js';
import { published } from './publish.js';

for (const [file, text] of published(packageRoot)) {
  if (readIfPresent(join(packageRoot, file)) === text) continue;
  saveFile(join(packageRoot, file), text);
  console.log(`wrote ${file}`);
}
