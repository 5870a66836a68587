/**
 * A measurement for the arithmetic of targets. `cells[workload][allocator]` is a status, or what `figuresOf` makes
 * a result's figures from. `listed` gives an allocator's kind and version.
 */
export function measurementFrom(cells, { figuresOf, listed, settings = {}, group = 'general' }) {
  const results = Object.entries(cells).flatMap(([workload, row]) =>
    Object.entries(row).map(([allocator, cell]) => ({
      workload,
      allocator,
      ...(typeof cell === 'string'
        ? { status: cell, reason: 'a test' }
        : { status: 'ok', ...figuresOf(cell) }),
    })),
  );
  return {
    settings,
    workloads: Object.keys(cells).map((name) => ({ name, group })),
    allocators: [...new Set(results.map(({ allocator }) => allocator))].map((name) => {
      const [kind, version] = listed[name] ?? ['stock', '2.36'];
      return { name, kind, version };
    }),
    results,
  };
}

export const named = (targets, pattern) => targets.find(({ name }) => pattern.test(name));
