// A service that makes thumbnails with sharp, on Node's thread pool.
//
//   resize.js DIRECTORY REQUESTS PAUSE_MILLISECONDS REST_MILLISECONDS
//
// The requests come in three waves, with a pause after each; the last pause is part of the rest.
// It prints its marks and figures as harness.h does.

import { createHash } from 'node:crypto';
import { readdirSync } from 'node:fs';
import { readFile } from 'node:fs/promises';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import sharp from 'sharp';

const WAVES = 3;
/** Twice the threads of the pool, so that none is idle. */
const CLIENTS = 8;
const WIDTHS = [160, 320, 640, 1024, 1600];

const [directory = '', ...amounts] = process.argv.slice(2);
const [requests = 0, pauseMs = 0, restMs = 0] = amounts.map(Number);
const files = readdirSync(directory).sort();
const now = (): number => Number(process.hrtime.bigint()) / 1e9;

// Left alone, sharp picks its number of threads for each image by which allocator it finds.
sharp.concurrency(1);

let checksum = 0n;

async function serve(request: number): Promise<void> {
  const upload = await readFile(join(directory, files[request % files.length] ?? ''));
  const thumbnail = await sharp(upload)
    .resize({ width: WIDTHS[request % WIDTHS.length], withoutEnlargement: true })
    .rotate(90 * (request % 4))
    .jpeg()
    .toBuffer();
  checksum += createHash('sha256').update(thumbnail).digest().readBigUInt64LE();
}

const begin = now();
let [next, busy] = [0, 0];
for (let wave = 1; wave <= WAVES; wave++) {
  const start = now();
  const client = async (): Promise<void> => {
    while (next < (requests * wave) / WAVES) await serve(next++);
  };
  await Promise.all(Array.from({ length: CLIENTS }, client));
  busy += now() - start;
  await sleep(pauseMs);
}
const rest = now();
await sleep(Math.max(restMs - pauseMs, 0));
console.log(`mark begin ${begin}\nmark rest ${rest}\nmark end ${now()}\nfigure seconds ${busy}\n${checksum}`);
