#!/usr/bin/env node
// Plain JavaScript, so that it can say why the rest cannot run.

import { existsSync } from 'node:fs';

const main = new URL('../dist/lib/cli/main.js', import.meta.url);

function refuse(why) {
  console.error(`heapsmith: ${why}`);
  process.exit(1);
}

if (!process.features.require_module)
  refuse(
    `it needs Node 20.19, 22.12 or later, which can require an ES module, and this is ${process.version}. Upgrade Node`,
  );
if (!existsSync(main))
  refuse(
    'it is not built. In a clone, run `npm ci`. An install from git needs install scripts; with those off, install the tarball that `npm pack` makes in a clone',
  );
import(main);
