// Checks what a caller passes. Each schema's error is what was expected, for `invalid` to word.

import { inspect } from 'node:util';
import { invalid } from './errors.js';
import * as z from './zod.js';

export type OptionsShape = Readonly<Record<string, z.ZodType>>;

export const text = z.string('the type string');
export const flag = z.boolean('the type boolean');
/** NaN and the infinities too, for a caller that has its own error for what is out of range. */
export const anyNumber = z.custom<number>((value) => typeof value === 'number', 'the type number');
/** For `parseSize` and its kin. */
export const amount = z.union([anyNumber, text], 'the type number or string');
export const callback = z.custom((value) => typeof value === 'function', 'the type function');
export const abortSignal = z.instanceof(AbortSignal, { error: 'an AbortSignal' });
/** For a caller that looks inside it. */
export const anyObject = z.custom((value) => typeof value === 'object', 'the type object');

/** For a caller that checks each entry. */
export const anyList = z.array(z.unknown(), 'a list').nullable();

export function between(least: number, most: number, expected: string): z.ZodNumber {
  return z.number(expected).min(least).max(most);
}

export function wholeBetween(least: number, most: number): z.ZodNumber {
  return between(least, most, `a whole number from ${least} to ${most}`).int();
}

export const percentage = between(0, 100, 'a percentage from 0 to 100');

/** A plain object would otherwise show as [object Object]. */
function legible(value: unknown): unknown {
  return value?.constructor === Object
    ? { toString: () => inspect(value, { breakLength: Infinity }) }
    : value;
}

export function checked<Value>(what: string, schema: z.ZodType<Value>, value: unknown): Value {
  const { data, error } = schema.safeParse(value);
  if (error) throw invalid(what, error.issues[0]?.message ?? '', legible(value));
  return data;
}

export function wholeNumber(what: string, value: unknown, least: number, most: number): number {
  return checked(what, wholeBetween(least, most), value);
}

const someNames = z.array(z.unknown(), 'a list of one or more names').min(1);

export function listOf<Item>(what: string, names: readonly Item[]): readonly Item[] {
  checked(what, someNames, names);
  return names;
}

/** Making a schema takes far longer than using one, and some callers are hot. */
const schemas = new WeakMap<OptionsShape, z.ZodType>();

/** Refuses an option that `shape` does not have, or does not accept. Any may be left out. */
export function checkOptions(options: unknown, shape: OptionsShape): void {
  const schema = schemas.get(shape) ?? z.strictObject(shape).partial();
  schemas.set(shape, schema);
  const [issue] =
    schema.safeParse(typeof options === 'object' && options ? { ...options } : options).error?.issues ?? [];
  if (!issue) return;
  const [name] = issue.path;
  if (name !== undefined)
    throw invalid(String(name), issue.message, legible(Reflect.get(options as object, name)));
  throw issue.code === 'unrecognized_keys'
    ? invalid('option', `one of ${Object.keys(shape).join(', ')}`, issue.keys[0])
    : invalid('options', 'an object', options);
}
