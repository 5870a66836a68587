// The Brug paper's two Arrow experiments: a column built by integer or by page, in the way that HEAPSMITH_HEAP names.
//
//   node arrow.js integers|pages COUNT

import { FixedSizeBinary, Int32, makeBuilder, makeData, makeVector, type Vector } from 'apache-arrow';

const PAGE = 4096;
const page = new Uint8Array(PAGE).fill(1);

interface Way {
  integers(count: number): Vector<Int32>;
  pages(count: number): Vector<FixedSizeBinary>;
}

const ways: Record<string, () => Promise<Way>> = {
  'arrow-builder': async () => ({
    integers(count) {
      const builder = makeBuilder({ type: new Int32() });
      for (let index = 0; index < count; index++) builder.append(index);
      return builder.finish().toVector();
    },
    pages(count) {
      const builder = makeBuilder({ type: new FixedSizeBinary(PAGE) });
      for (let index = 0; index < count; index++) builder.append(page.fill(index, 0, 1));
      return builder.finish().toVector();
    },
  }),

  async GrowableColumn() {
    const { GrowableColumn } = await import('../../lib/heap/growable-column.js');
    return {
      integers(count) {
        const column = new GrowableColumn(Int32Array);
        for (let index = 0; index < count; index++) column.push(index);
        return makeVector(makeData({ type: new Int32(), data: column.values }));
      },
      pages(count) {
        const column = new GrowableColumn(Uint8Array);
        for (let index = 0; index < count; index++) column.append(page.fill(index, 0, 1));
        return makeVector(makeData({ type: new FixedSizeBinary(PAGE), data: column.values }));
      },
    };
  },
};

const way = await ways[process.env.HEAPSMITH_HEAP ?? '']?.();
if (!way) throw new Error(`HEAPSMITH_HEAP must be one of ${Object.keys(ways).join(', ')}`);
const count = Number(process.argv[3]);
const column = process.argv[2] === 'pages' ? way.pages(count) : way.integers(count);
let checksum = column.length;
for (let row = 0; row < column.length; row += 1021) {
  const value = column.get(row);
  checksum += (typeof value === 'number' ? value : value?.[0]) ?? 0;
}
console.log(checksum);
