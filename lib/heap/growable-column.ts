import { checkOptions } from '../options.js';
import { MAX_BLOCK_SIZE } from './block.js';
import {
  GROWABLE_OPTIONS,
  GrowableBuffer,
  type GrowableBufferOptions,
  type TypedArrayConstructor,
} from './growable-buffer.js';

/** A typed array, whose elements are numbers or bigints. */
export interface Elements extends ArrayBufferView {
  [index: number]: number | bigint;
  readonly length: number;
  subarray(start: number, end: number): ArrayBufferView;
}

/** Single values gather in this many bytes, which stay in the processor's cache. */
const STAGE_BYTES = 16 * 1024;

/** Numbers of one type that grow at the end, in a `GrowableBuffer`. `capacity` counts elements. */
export class GrowableColumn<View extends Elements> implements Disposable {
  readonly #Type: TypedArrayConstructor<View>;
  readonly #buffer: GrowableBuffer;
  readonly #stage: View;
  #staged = 0;
  /** The stage takes values up to here. It is 0 once the column is freed, so that a push reaches the buffer. */
  #room: number;

  constructor(Type: TypedArrayConstructor<View>, options: GrowableBufferOptions = {}) {
    if (typeof Type !== 'function' || !Type.BYTES_PER_ELEMENT)
      throw new TypeError('Type: expected the class of a typed array, such as Float64Array');
    checkOptions(options, GROWABLE_OPTIONS);
    const { heap, capacity } = options;
    const most = Math.floor(MAX_BLOCK_SIZE / Type.BYTES_PER_ELEMENT);
    if (capacity !== undefined && !(Number.isInteger(capacity) && capacity >= 0 && capacity <= most))
      throw new RangeError(
        `capacity: expected a whole number of elements from 0 to ${most}, received ${capacity}`,
      );
    this.#Type = Type;
    this.#buffer = new GrowableBuffer({ heap, capacity: capacity && capacity * Type.BYTES_PER_ELEMENT });
    this.#room = STAGE_BYTES / Type.BYTES_PER_ELEMENT;
    this.#stage = new Type(new ArrayBuffer(STAGE_BYTES), 0, this.#room);
  }

  get length(): number {
    return this.#buffer.length / this.#Type.BYTES_PER_ELEMENT + this.#staged;
  }

  /** The values so far, without a copy. It is a view, as `GrowableBuffer` has them. */
  get values(): View {
    this.#flush();
    return this.#buffer.view(this.#Type);
  }

  /** Adds one value, converted as the typed array does. If it throws, nothing has changed. */
  push(value: View[number]): void {
    if (this.#staged >= this.#room) this.#flush();
    this.#stage[this.#staged] = value;
    this.#staged++;
  }

  /** Adds a typed array of the column's own type. */
  append(values: View): this {
    if (!(values instanceof this.#Type))
      throw new TypeError(
        `values: expected an instance of ${this.#stage.constructor.name}, received ${values == null ? values : Object(values).constructor?.name}`,
      );
    if (this.#staged > 0) this.#flush();
    this.#buffer.append(values);
    return this;
  }

  /** As for a `GrowableBuffer`. */
  free(): void {
    this.#buffer.free();
    this.#staged = this.#room = 0;
  }

  [Symbol.dispose](): void {
    this.free();
  }

  #flush(): void {
    this.#buffer.append(this.#stage.subarray(0, this.#staged));
    this.#staged = 0;
  }
}
