import { expect, test } from 'vitest';
import { limitsOf } from '../../bench/suites/cliffs.js';
import { programFrom } from '../../bench/suites/cliffs-generator.js';
import { askedBytes, PART_FIELDS, parseProgram, textOf } from '../../bench/suites/cliffs-program.js';
import { examine, shrink } from '../../bench/suites/cliffs-search.js';
import { standingOf } from '../../lib/measure/promise.js';
import { GiB, MiB } from '../../lib/units.js';

const programs = Array.from({ length: 1000 }, (_, seed) => programFrom(seed, limitsOf('full')));

test('a seed always gives one program, of two or three parts, within 2 GiB, that its text gives again', () => {
  expect(programFrom(7, limitsOf('full'))).toEqual(programs[7]);
  expect(new Set(programs.map(textOf)).size).toBe(programs.length);
  for (const program of programs) {
    expect([2, 3]).toContain(program.parts.length);
    expect(askedBytes(program)).toBeLessThanOrEqual(2 * GiB);
    expect(parseProgram(textOf(program))).toEqual(program);
  }
});

test('the seeds cover every choice, sizes from 8 B to 1 GiB, pauses, threads and workers', () => {
  const parts = programs.flatMap((program) => program.parts);
  for (const field of ['make', 'sizes', 'touch', 'read', 'life', 'owner'])
    expect(new Set(parts.map((part) => part[field]))).toEqual(new Set(PART_FIELDS[field].options));
  expect(Math.min(...parts.map(({ least }) => least))).toBe(8);
  expect(Math.max(...parts.map(({ most }) => most))).toBe(GiB);
  for (const has of [
    ({ pause }) => pause > 1000,
    ({ threads }) => threads > 16,
    ({ threads, workers }) => threads > 1 && workers > 1,
    ({ mixing }) => mixing === 'phases',
  ])
    expect(programs.some(has)).toBe(true);
});

const FRAME = 'rounds=2,pause=0,threads=1,workers=0,mixing=together';
const PART =
  'make=malloc,least=8,most=64,sizes=mixed,touch=whole,read=along,life=kept,owner=one,count=9,steps=1';

test.for([
  [FRAME, /1 to 4 parts/],
  [`${FRAME}/${PART},colour=red`, /field of a program.*colour/s],
  [`${FRAME}/${PART.replace('whole', 'some')}`, /touch.*one of whole, half.*some/s],
  [`${FRAME}/${PART.replace(',count=9', '')}`, /count is missing in make=malloc/],
  [`${FRAME}/${PART},count=5`, /count is repeated/],
  [`${FRAME}/${PART.replace('count=9', 'count=0')}`, /count.*a whole number from 1/s],
  [`${FRAME}/${PART.replace('least=8', 'least=99')}`, /most.*99 or more/s],
  [`${FRAME}/${PART.replace('most=64', `most=${GiB}`)}`, /9 GiB, and the limit is 2 GiB/],
])('the program %s is refused', ([text, message]) => {
  expect(() => parseProgram(text)).toThrow(message);
});

test('letter case and spaces in a program do not matter', () => {
  expect(parseProgram(` ${FRAME.toUpperCase()} / ${PART.replaceAll(',', ', ')}\r\n`)).toEqual(
    parseProgram(`${FRAME}/${PART}`),
  );
});

function result(allocator, [peak, resting, ms]) {
  const summary = (median) => ({ median });
  return {
    workload: 'w',
    allocator,
    status: 'ok',
    peakRssBytes: summary(peak * MiB),
    cpuSeconds: summary(ms / 1000),
    figures: { restingBytes: summary(resting * MiB) },
  };
}

const PEERS = [result('glibc', [100, 10, 100]), result('rival', [200, 200, 25])];
const standing = (figures) => standingOf([...PEERS, result('anvil', figures)], 'anvil', 'rival');

test('each clause takes its allowance off first, and the worst one counts', () => {
  const { ratios, worst } = standing([158, 13, 70]);
  expect(Object.values(ratios)).toEqual([1.5, 0.5, 0.5, 1.5].map((ratio) => expect.closeTo(ratio)));
  expect(worst).toBeCloseTo(1.5);
  expect(standing([8, 1, 5]).worst).toBe(0);
});

test('a failure is the worst of all, and nothing is judged without glibc', () => {
  const failed = (allocator) => ({ workload: 'w', allocator, status: 'failed' });
  const anvil = result('anvil', [208, 8, 20]);
  expect(standingOf([...PEERS, failed('anvil')], 'anvil', 'rival').worst).toBe(Infinity);
  expect(standingOf([failed('glibc'), PEERS[1], anvil], 'anvil', 'rival')).toBeUndefined();
  expect(standingOf([PEERS[0], anvil], 'anvil', 'rival').worst).toBe(2);
});

const lookWith = (figuresOf) => async (program, care) => ({
  program,
  care,
  standing: standing(figuresOf(program, care)),
});
const [SOUND, SWOLLEN, SLOW] = [
  [50, 10, 30],
  [300, 10, 21],
  [9, 10, 200],
];

test('only a loser is measured again, and then its first runs no longer count', async () => {
  expect(
    await examine(
      programs[0],
      lookWith(() => SOUND),
    ),
  ).toMatchObject({ care: 'first' });
  const unlucky = await examine(
    programs[0],
    lookWith((_, care) => (care === 'first' ? SLOW : SOUND)),
  );
  expect(unlucky).toMatchObject({ care: 'careful', standing: standing(SOUND) });
});

test('a loser shrinks to the fewest parts that still break the same clause', async () => {
  const [part] = parseProgram(`${FRAME}/${PART}`).parts;
  const parts = ['head', 'half', 'whole'].map((touch) => ({ ...part, touch }));
  const program = { rounds: 4, pause: 9, threads: 8, workers: 2, mixing: 'together', parts };
  const look = lookWith((each) => {
    const touches = each.parts.map(({ touch }) => touch);
    return touches.includes('head') && touches.includes('whole') && each.threads > 1 ? SWOLLEN : SLOW;
  });
  const least = await shrink(await examine(program, look), look);
  expect(least.program).toEqual({ ...program, pause: 0, workers: 0, parts: [parts[0], parts[2]] });
});
