/// <reference lib="esnext.disposable" preserve="true" />
/// <reference types="node" preserve="true" />

export { benchApps } from '../bench/suites/apps.js';
export { type BenchCliffsOptions, benchCliffs } from '../bench/suites/cliffs.js';
export { benchCollections } from '../bench/suites/collections.js';
export { benchCompact } from '../bench/suites/compact.js';
export { benchCompare } from '../bench/suites/compare.js';
export { benchGeneral } from '../bench/suites/general.js';
export { benchInspect } from '../bench/suites/inspect.js';
export { benchLayers } from '../bench/suites/layers.js';
export { benchMemory } from '../bench/suites/memory.js';
export { benchMusl } from '../bench/suites/musl.js';
export { benchPatterns } from '../bench/suites/patterns.js';
export { benchPools } from '../bench/suites/pools.js';
export { type BenchReallocOptions, benchRealloc } from '../bench/suites/realloc.js';
export { benchReplay } from '../bench/suites/replay.js';
export { benchScale } from '../bench/suites/scale.js';
export { benchTrace } from '../bench/suites/trace.js';
export type { CompactingStats, Region } from './addon/compacting.js';
export type { Cost, MonitoredObject } from './addon/heaps.js';
export { type Allocator, type AllocatorKind, catalogue, type JeffVariant } from './allocators/catalogue.js';
export { allocatorEnvironment, allocatorPath, type EnvironmentOptions } from './allocators/environment.js';
export { type ExportAllocatorOptions, type ExportedAllocator, exportAllocator } from './allocators/export.js';
export type { Target as ExportTarget } from './allocators/targets.js';
export type { CommandOptions } from './choose/command.js';
export { type CompareOptions, compare } from './choose/compare.js';
export { type TuneOptions, type TuneResult, tune } from './choose/tune.js';
export { readTuning, type Tuning, tuningEnvironment } from './choose/tuning.js';
export { compilerFlags } from './compiler-pass.js';
export { HeapsmithError, UsageError } from './errors.js';
export { Block, MAX_BLOCK_SIZE } from './heap/block.js';
export { BrugHeap, type BrugMode, type BrugOptions, type BrugStats } from './heap/brug-heap.js';
export {
  CompactingHeap,
  type CompactingHeapOptions,
  type CompactionReport,
  Handle,
} from './heap/compacting-heap.js';
export { GrowableBuffer, type GrowableBufferOptions } from './heap/growable-buffer.js';
export { GrowableColumn } from './heap/growable-column.js';
export { Heap, type HeapOptions, type HeapStats } from './heap/heap.js';
export { type JeffOptions, openHeap } from './heap/open-heap.js';
export {
  type Answers,
  type AnvilSettings,
  anvilSet,
  anvilTrim,
  type RequestOptions,
  type RequestState,
} from './inspect/requests.js';
export { type ServeOptions, type Serving, serveAnvil } from './inspect/serve.js';
export { anvilSnapshot, type Snapshot } from './inspect/snapshot.js';
export { anvilStats, type TreeOptions } from './inspect/stats.js';
export {
  type AnvilStats,
  type ProcessStats,
  readAnvilStats,
  type SizeClass,
} from './inspect/stats-result.js';
export type { BenchOptions } from './measure/bench.js';
export type { LoadFigure } from './measure/load-figures.js';
export type {
  Check,
  Goal,
  Machine,
  Measured,
  Measurement,
  Rank,
  Result,
  Speedup,
  Summary,
  Target,
  Verdict,
} from './measure/result.js';
export type { Progress } from './measure/runner.js';
export { readMeasurement } from './measure/stored.js';
export type { Variant } from './measure/workload.js';
export { type Report, type ReportFormat, renderReport } from './report/views.js';
export type { StackWeight } from './trace/collapsed.js';
export { type Conversion, type ConvertOptions, convert } from './trace/convert.js';
export { type DiffOptions, diff } from './trace/diff.js';
export type { Diff } from './trace/diff-result.js';
export type { LockOptions } from './trace/locks.js';
export { type BlameOptions, type ProfileOptions, profile } from './trace/profile.js';
export type { Advice, Profile, ProfileRow, Site, WholeProfile } from './trace/profile-result.js';
export { type Recording, type RecordOptions, record } from './trace/record.js';
export type { RecordedTrace } from './trace/recorded-traces.js';
export { type ReplayOptions, replay } from './trace/replay.js';
export type { ServiceOptions, Traces } from './trace/service-traces.js';
export type { TraceFormat } from './trace/source.js';
export { readDiff, readReport } from './trace/stored.js';
