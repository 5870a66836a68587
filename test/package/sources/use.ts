import { type Block, compare, type Measurement, openHeap } from 'heapsmith';

export const block: Block = openHeap('anvil').alloc(1);
export const measured: Promise<Measurement> = compare(['true']);
// @ts-expect-error: were the result's type lost, this would pass.
export const wrong: Promise<string> = measured.then(({ machine }) => machine.cores);
