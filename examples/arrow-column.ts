// An Apache Arrow column over a GrowableColumn: the values are not copied as it grows, nor for Arrow.

import { Float64, makeData, makeVector, Table } from 'apache-arrow';
import { GrowableColumn } from 'heapsmith';

const halves = new GrowableColumn(Float64Array);
for (let row = 0; row < 1_000_000; row++) halves.push(row / 2);

// The column is a view, so it keeps these rows whatever is appended later.
const column = makeVector(makeData({ type: new Float64(), data: halves.values }));
const table = new Table({ half: column });
console.log(`${table.numRows} rows; the last is ${table.getChild('half')?.get(table.numRows - 1)}`);

halves.values[0] = 42;
console.log(`the column shares the buffer: its first is now ${column.get(0)}`);
halves.free();
