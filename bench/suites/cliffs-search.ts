// Finds the programs that break the promise, and the least of each that still does.

import { type Clause, PROMISED, type Standing, worstOf } from '../../lib/measure/promise.js';
import type { Result } from '../../lib/measure/result.js';
import type { Program } from './cliffs-program.js';

export interface Finding {
  program: Program;
  results: Result[];
  standing: Standing | undefined;
}

/** A first look is one run of each allocator. A careful one has several, with memory touched before each. */
export type Look = (program: Program, care: 'first' | 'careful') => Promise<Finding>;

/** By that clause, or by any. A failure breaks them all. */
function loses({ standing }: Finding, clause?: Clause): boolean {
  if (!standing) return false;
  return (clause && standing.worst !== Infinity ? standing.ratios[clause] : standing.worst) > PROMISED;
}

/** A loser is judged by new runs alone, since its first were picked for being bad. */
export async function examine(program: Program, look: Look, clause?: Clause): Promise<Finding> {
  const first = await look(program, 'first');
  return loses(first, clause) ? look(program, 'careful') : first;
}

export function worstLosers<Each extends Finding>(findings: readonly Each[], count: number): Each[] {
  const worst = ({ standing }: Finding): number => Math.min(standing?.worst ?? 0, Number.MAX_VALUE);
  return findings
    .filter((finding) => loses(finding))
    .sort((a, b) => worst(b) - worst(a))
    .slice(0, count);
}

/** Each with one thing less, parts first. */
function simplerThan(program: Program): Program[] {
  const { parts, workers, threads, pause } = program;
  return [
    ...(parts.length > 1 ? parts.map((_, index) => ({ parts: parts.toSpliced(index, 1) })) : []),
    ...(workers > 0 ? [{ workers: 0 }] : []),
    ...(threads > 1 ? [{ threads: 1 }] : []),
    ...(pause > 0 ? [{ pause: 0 }] : []),
  ].map((change) => ({ ...program, ...change }));
}

/** Takes things away for as long as the loser's worst clause stays broken. */
export async function shrink(loser: Finding, look: Look): Promise<Finding> {
  const clause = loser.standing && worstOf(loser.standing.ratios)?.clause;
  let least = loser;
  for (let left = simplerThan(least.program); left[0]; ) {
    const finding = await examine(left[0], look, clause);
    if (loses(finding, clause)) least = finding;
    left = least === finding ? simplerThan(least.program) : left.slice(1);
  }
  return least;
}
