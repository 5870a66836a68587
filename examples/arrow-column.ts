// An Apache Arrow column over a GrowableBuffer: the values are never copied after they are appended.

import { Float64, makeData, makeVector, Table } from 'apache-arrow';
import { GrowableBuffer } from 'heapsmith';

const values = new GrowableBuffer();
const batch = new Float64Array(1000);
for (let start = 0; start < 1_000_000; start += batch.length) {
  values.append(batch.map((_, index) => (start + index) / 2));
}

// The column is a view, so it keeps these rows whatever is appended later.
const column = makeVector(makeData({ type: new Float64(), data: values.view(Float64Array) }));
const table = new Table({ half: column });
console.log(`${table.numRows} rows; the last is ${table.getChild('half')?.get(table.numRows - 1)}`);

values.view(Float64Array)[0] = 42;
console.log(`the column shares the buffer: its first is now ${column.get(0)}`);
values.free();
