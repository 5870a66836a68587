// Writes the JPEG files that resize.ts reads. The arguments are a directory and the width of the largest.

import { mkdirSync } from 'node:fs';
import { join } from 'node:path';
import sharp from 'sharp';

const PHOTOGRAPHS = 6;
/** Noise is enlarged this many times, which leaves about as much detail as a photograph has. */
const GRAIN = 8;

const [directory = '', widest] = process.argv.slice(2);
mkdirSync(directory, { recursive: true });
let state = 1;
for (let index = 0; index < PHOTOGRAPHS; index++) {
  const width = Math.ceil((Number(widest) * (1 - index / (2 * PHOTOGRAPHS))) / GRAIN);
  const height = Math.ceil(width * 0.75);
  const noise = Uint8Array.from({ length: 3 * width * height }, () => {
    state = (Math.imul(state, 1664525) + 1013904223) >>> 0;
    return state >>> 24;
  });
  await sharp(noise, { raw: { width, height, channels: 3 } })
    .resize(width * GRAIN)
    // A progressive file is decoded whole, and a baseline one a few lines at a time.
    .jpeg({ progressive: index % 2 === 0 })
    .toFile(join(directory, `${index}.jpg`));
}
