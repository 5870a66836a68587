import { expect, test } from 'vitest';
import { GrowableColumn } from '../../lib/index.js';

test('pushes and appends keep their order, and a view keeps its values', () => {
  const column = new GrowableColumn(Int32Array, { capacity: 3 });
  const model = [];
  let early;
  for (let step = 0; step < 30_000; step++) {
    const values = step % 9973 === 5 ? [step, -1, -2] : [step];
    values.length > 1 ? column.append(Int32Array.from(values)) : column.push(step);
    model.push(...values);
    if (step === 2) early = column.values;
  }
  expect(column.length).toBe(model.length);
  expect([...column.values]).toEqual(model);
  column.free();
  expect([...early]).toEqual([0, 1, 2]);
});

test('what it refuses changes nothing', () => {
  const column = new GrowableColumn(BigInt64Array);
  column.push(5n);
  expect(() => column.push(5)).toThrow(TypeError);
  expect(() => column.append(new Float64Array(1))).toThrow(
    'expected an instance of BigInt64Array, received Float64Array',
  );
  expect([...column.values]).toEqual([5n]);
  column.free();
  expect(() => column.push(6n)).toThrow(/freed/);
  expect(() => new GrowableColumn(Array)).toThrow(/class of a typed array/);
  expect(() => new GrowableColumn(Int32Array, { capacity: -1 })).toThrow(/capacity.*received -1$/);
});
