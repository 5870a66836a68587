// The heap maps of the replay suite, as one drawing.

import { type Measurement, measuredIn } from '../../lib/measure/result.js';

const KINDS = [
  ['free', '#ececec'],
  ['used', '#56b4e9'],
  ['locked', '#d55e00'],
  ['overhead', '#555555'],
] as const;
const HEAPS = ['jeff', 'jeff-no-compaction', 'lea-in-buffer'];
/** A pixel for every few cells keeps the file small. */
const CELLS_IN_PIXEL = 8;
const [WIDTH, HEIGHT, MARGIN, HEAD] = [256, 100, 24, 44];

const label = (x: number, y: number, words: string): string => `<text x="${x}" y="${y}">${words}</text>`;

/** A row for each moment, and in it the buffer from left to right. Any locked block shows. */
function picture(frames: readonly string[]): string {
  const rows = frames.map((frame) =>
    (frame.match(new RegExp(`.{${CELLS_IN_PIXEL}}`, 'g')) ?? [])
      .map((cells) => (cells.includes('2') ? '2' : [...cells].sort()[CELLS_IN_PIXEL / 2]))
      .join(''),
  );
  const strokes = KINDS.map(([, colour], kind) => {
    const runs = rows.flatMap((pixels, row) =>
      [...pixels.matchAll(new RegExp(`${kind}+`, 'g'))].map(
        (run) => `M${run.index} ${row}.5h${run[0].length}`,
      ),
    );
    return kind > 0 && runs.length > 0 ? `<path stroke="${colour}" d="${runs.join('')}"/>` : '';
  });
  return `<rect width="${WIDTH}" height="${HEIGHT}" fill="${KINDS[0][1]}"/>${strokes.join('')}`;
}

export function heapMaps(measurement: Measurement): string {
  const { workloads } = measurement;
  const maps = workloads.flatMap(({ name }, row) =>
    HEAPS.map((heap, column) => {
      const frames = measuredIn(measurement, name).find(({ allocator }) => allocator === heap)?.heapMap ?? [];
      const place = `translate(${MARGIN + column * (WIDTH + MARGIN)} ${HEAD + row * (HEIGHT + HEAD)})`;
      return `<g transform="${place}">${label(0, -8, `${name} on ${heap}`)}${picture(frames)}</g>`;
    }),
  );
  const [width, height] = [
    MARGIN + HEAPS.length * (WIDTH + MARGIN),
    HEAD + workloads.length * (HEIGHT + HEAD),
  ];
  const key = KINDS.map(([name, colour], index) => {
    const x = MARGIN + 100 * index;
    return `<rect x="${x}" y="${height - 28}" width="12" height="12" fill="${colour}"/>${label(x + 18, height - 17, name)}`;
  });
  return `<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 ${width} ${height}" width="${width}" font-family="sans-serif" font-size="13" shape-rendering="crispEdges">
<title>Heap maps of real programs</title>
<rect width="100%" height="100%" fill="#fff"/>
${[...maps, ...key].join('\n')}
</svg>
`;
}
