// Draws docs/heap-maps.svg from the result of `bench replay`:  node scripts/heap-maps.js RESULT.json >docs/heap-maps.svg

import { readFileSync } from 'node:fs';

const KINDS = [
  ['free', '#ececec'],
  ['used', '#56b4e9'],
  ['locked', '#d55e00'],
  ['overhead', '#555555'],
];
const HEAPS = ['jeff', 'jeff-no-compaction', 'lea-in-buffer'];
/** A pixel for every few cells keeps the file small. */
const CELLS_IN_PIXEL = 8;
const [WIDTH, HEIGHT, MARGIN, HEAD] = [256, 100, 24, 44];

const label = (x, y, words) => `<text x="${x}" y="${y}">${words}</text>`;

/** A row for each moment, and in it the buffer from left to right. Any locked block shows. */
function picture(frames) {
  const paths = KINDS.map(() => '');
  for (const [row, frame] of frames.entries()) {
    const pixels = frame
      .match(new RegExp(`.{${CELLS_IN_PIXEL}}`, 'g'))
      .map((cells) => (cells.includes('2') ? '2' : [...cells].sort()[CELLS_IN_PIXEL / 2]));
    for (const run of pixels.join('').matchAll(/([123])\1*/g))
      paths[run[1]] += `M${run.index} ${row}.5h${run[0].length}`;
  }
  const strokes = paths.map((path, kind) => path && `<path stroke="${KINDS[kind][1]}" d="${path}"/>`);
  return `<rect width="${WIDTH}" height="${HEIGHT}" fill="${KINDS[0][1]}"/>${strokes.join('')}`;
}

const { workloads, results } = JSON.parse(readFileSync(process.argv[2], 'utf8'));
const maps = workloads.flatMap(({ name }, row) =>
  HEAPS.map((heap, column) => {
    const frames = results.find((each) => each.workload === name && each.allocator === heap)?.heapMap ?? [];
    const place = `translate(${MARGIN + column * (WIDTH + MARGIN)} ${HEAD + row * (HEIGHT + HEAD)})`;
    return `<g transform="${place}">${label(0, -8, `${name} on ${heap}`)}${picture(frames)}</g>`;
  }),
);
const [width, height] = [MARGIN + HEAPS.length * (WIDTH + MARGIN), HEAD + workloads.length * (HEIGHT + HEAD)];
const key = KINDS.map(([name, colour], index) => {
  const x = MARGIN + 100 * index;
  return `<rect x="${x}" y="${height - 28}" width="12" height="12" fill="${colour}"/>${label(x + 18, height - 17, name)}`;
});
console.log(`<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 ${width} ${height}" width="${width}" font-family="sans-serif" font-size="13" shape-rendering="crispEdges">
<title>Heap maps of three real programs</title>
<rect width="100%" height="100%" fill="#fff"/>
${[...maps, ...key].join('\n')}
</svg>`);
