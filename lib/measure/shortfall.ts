import type { Measurement } from './result.js';

/** Why a measurement must not take the place of a stored one; undefined if it may. */
export function shortfallOf({ results, verdict, baseline }: Measurement): string | undefined {
  if (verdict?.outcome === 'fails') return 'the command fails';
  if (verdict?.outcome === 'not-repeatable') return 'the command is not repeatable';
  const measured = results.filter(({ status }) => status === 'ok');
  if (measured.length === 0) return 'no run gave a result';
  const rivals = results.filter(({ allocator }) => allocator !== baseline);
  if (rivals.length > 0 && !rivals.some(({ status }) => status === 'ok'))
    return `only ${baseline} gave a result`;
  return verdict?.differences && verdict.outcome === 'inconclusive'
    ? "the command's output differs between allocators"
    : undefined;
}
