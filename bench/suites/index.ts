import type { Measurement } from '../../lib/measure/result.js';
import { benchApps } from './apps.js';
import { type BenchCliffsOptions, benchCliffs } from './cliffs.js';
import { benchCollections } from './collections.js';
import { benchCompact } from './compact.js';
import { benchCompare } from './compare.js';
import { benchGeneral } from './general.js';
import { benchInspect } from './inspect.js';
import { benchLayers } from './layers.js';
import { benchMemory } from './memory.js';
import { benchMusl } from './musl.js';
import { benchPatterns } from './patterns.js';
import { benchPools } from './pools.js';
import { type BenchReallocOptions, benchRealloc } from './realloc.js';
import { benchReplay } from './replay.js';
import { benchScale } from './scale.js';
import { benchTrace } from './trace.js';

export type SuiteOptions = BenchReallocOptions & BenchCliffsOptions;

/** The suites of `heapsmith bench`. */
export const suites: ReadonlyMap<string, (options: SuiteOptions) => Promise<Measurement>> = new Map([
  ['general', benchGeneral],
  ['musl', benchMusl],
  ['scale', benchScale],
  ['cliffs', benchCliffs],
  ['patterns', benchPatterns],
  ['memory', benchMemory],
  ['realloc', benchRealloc],
  ['layers', benchLayers],
  ['collections', benchCollections],
  ['pools', benchPools],
  ['compact', benchCompact],
  ['trace', benchTrace],
  ['replay', benchReplay],
  ['apps', benchApps],
  ['inspect', benchInspect],
  ['compare', benchCompare],
]);
