// What is wrong with the command itself comes before anything else in a verdict.

import { obstacleTo } from '../allocators/interception.js';
import { failedOnOutput, whyAlwaysFailing, whyNotRepeatable } from '../measure/behaviour.js';
import type { Measurement, Verdict } from '../measure/result.js';
import { NOT_REPEATABLE, type Task } from './command.js';

type Runs = Pick<Measurement, 'results'>;

/** Beyond this many, allocators are counted. */
const MOST_NAMED = 3;

const both = new Intl.ListFormat('en-GB');

export const IGNORING_OUTPUT = 'If the output may differ, as times and sizes do, give --ignore-output';

/** Where some could not be measured, that the rest lost is no reason to keep the baseline. */
function ofTheRest(verdict: Verdict, { results }: Runs, baseline: string): string {
  if (!results.some(({ allocator, status }) => status === 'ok' && allocator !== baseline)) return '';
  const unsure = /^inconclusive: (.*)/s.exec(verdict.text)?.[1];
  if (unsure) return ` The rest are inconclusive: ${unsure}`;
  return verdict.outcome === 'keep' && verdict.text.startsWith('nothing beats')
    ? ` Of the rest, none beats ${baseline}.`
    : ` Of the rest, ${verdict.text}`;
}

function withDifferences(verdict: Verdict, { workload: { user, baseline } }: Task, runs: Runs): Verdict {
  const namesOf = (results: Runs['results']): string[] => [
    ...new Set(results.map(({ allocator }) => allocator)),
  ];
  const failed = namesOf(runs.results.filter(failedOnOutput));
  if (failed.length === 0) return verdict;
  const rivals = namesOf(
    runs.results.filter(({ allocator, status }) => status !== 'skipped' && allocator !== baseline),
  );
  const differences = failed.flatMap((allocator) => {
    const lines = user.outcomes.find((each) => each.allocator === allocator && each.differences)?.differences;
    return lines ? [{ allocator, lines }] : [];
  });
  const [first] = differences.flatMap(({ allocator, lines }) =>
    lines.map((line) => ({ allocator, ...line })),
  );
  const who =
    failed.length > MOST_NAMED
      ? `${failed.length} of the ${rivals.length} other allocators`
      : both.format(failed);
  const example = first
    ? ` Line ${first.line} is ${first.expected ?? 'missing'} under ${baseline}, and ${first.found ?? 'missing'} under ${first.allocator}.`
    : '';
  return {
    ...verdict,
    text: `the command's output differs from ${baseline}'s under ${who}, which therefore cannot win.${example} ${IGNORING_OUTPUT}.${ofTheRest(verdict, runs, baseline)}`,
    outcome: verdict.winner === null ? 'inconclusive' : 'winner',
    differences,
  };
}

function withObstacle(verdict: Verdict, { workload: { command, baseline } }: Task, runs: Runs): Verdict {
  const obstacle = runs.results.some(({ status }) => status === 'skipped') && obstacleTo(command);
  return obstacle
    ? {
        ...verdict,
        text: `no library can be preloaded: ${obstacle.why}.${ofTheRest(verdict, runs, baseline)}`,
      }
    : verdict;
}

export function withCommandFaults(choice: Verdict, task: Task, runs: Runs): Verdict {
  const { user, baseline } = task.workload;
  const since = whyNotRepeatable(user, baseline);
  if (since !== undefined) {
    const text = `not repeatable: the command worked at first, and has since failed under ${baseline} too (${since}). ${NOT_REPEATABLE}.`;
    return { winner: null, text, deploy: [], outcome: 'not-repeatable' };
  }
  const verdict = withDifferences(withObstacle(choice, task, runs), task, runs);
  const failure = whyAlwaysFailing(user, baseline);
  if (failure === undefined) return verdict;
  const text = `the command fails, under ${baseline} too (it ${failure}). Mend that first. Only if that is how its work ends: ${verdict.text}`;
  return { ...verdict, text, outcome: 'fails' };
}
