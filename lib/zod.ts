// The parts of zod that the schemas use. The build bundles them into this file, which loads in a fifth of the time.

export {
  array,
  boolean,
  custom,
  discriminatedUnion,
  enum,
  type infer,
  instanceof,
  literal,
  number,
  object,
  record,
  strictObject,
  string,
  tuple,
  union,
  unknown,
  type ZodNumber,
  type ZodType,
} from 'zod';
