import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { gunzipSync } from 'node:zlib';
import { Profile } from 'pprof-format';
import { expect, test } from 'vitest';
import { findProgram } from '../../lib/allocators/interception.js';
import { profile } from '../../lib/index.js';
import { readSymbolFacts } from '../../lib/trace/elf-symbols.js';
import { heapsmith, need, needTool, scratch, succeed } from '../support/helpers.js';
import { buildVersion, source, traceOf } from '../support/traces.js';
import { useProgram } from './programs.js';

const frames = useProgram('frames.c');
const OPTIONS = { stacks: true, keepSymbols: false };

test('stacks pass frames that DWARF expressions describe, and are marked where they cannot go on', async (context) => {
  needTool(context, 'addr2line');
  const { stdout } = heapsmith([
    'profile',
    await traceOf([frames], OPTIONS),
    '--collapsed',
    '-',
    '--weight',
    'bytes',
  ]);
  const stacks = stdout.trim().split('\n');
  expect(
    new Set(stacks.map((line) => line.replace(/^_start;.*?;(main|early)\b/, '$1').split(' ')[0])),
  ).toEqual(new Set(['early', 'main;outer;realigned', 'main;stored', '[cut];by_rbx', '[cut];bare']));
});

test("a library that lies in a gap between the program's segments has its own names", async (context) => {
  needTool(context, 'addr2line');
  const cwd = scratch();
  const [library, program] = [join(cwd, 'library.so'), join(cwd, 'program')];
  const compile = (...flags) => succeed(['cc', '-g', '-fPIC', source('in-gap.c'), ...flags]);
  compile('-DLIBRARY', '-shared', '-Wl,-Ttext-segment=0x500000', '-o', library);
  compile('-no-pie', '-Wl,-z,max-page-size=0x200000,-z,separate-code', library, '-o', program);
  succeed([program]);
  const { sites } = await profile(await traceOf([program], OPTIONS));
  expect(sites.map((site) => site.function)).toEqual(['in_library', 'main', 'early']);
});

test.for([
  ['ld', []],
  ['ld', ['-no-pie']],
  ['ld.lld-19', []],
  ['ld.lld-19', ['-no-pie']],
])(
  'a program with gaps between its segments has its build ID, names and range: %s %o',
  async ([linker, flags], context) => {
    needTool(context, 'addr2line');
    need(context, findProgram(linker), linker);
    const cwd = scratch();
    const lld = linker === 'ld' ? [] : ['-fuse-ld=lld', '-B/usr/lib/llvm-19/bin'];
    const program = buildVersion(cwd, '-Wl,-z,max-page-size=0x200000,--build-id', ...lld, ...flags);
    const { sites, warnings } = await profile(await traceOf([program], OPTIONS), {
      pprof: join(cwd, 'pprof'),
    });
    expect([sites[0].function, warnings]).toEqual(['leak', []]);

    const { mapping, location, stringTable } = Profile.decode(gunzipSync(readFileSync(join(cwd, 'pprof'))));
    const own = mapping.filter(({ filename }) => stringTable.strings[filename] === program);
    expect(own.map(({ buildId }) => stringTable.strings[buildId])).toEqual([
      readSymbolFacts(program).buildId,
    ]);
    expect(Number(own[0].memoryLimit) - Number(own[0].memoryStart)).toBeGreaterThan(0x400000);
    const within = location
      .filter(({ mappingId }) => mappingId > 0)
      .map(({ mappingId, address }) => {
        const { memoryStart, memoryLimit } = mapping[mappingId - 1];
        return address >= memoryStart && address < memoryLimit;
      });
    expect(new Set(within)).toEqual(new Set([true]));
  },
);
