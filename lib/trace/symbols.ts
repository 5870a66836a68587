import { execFile } from 'node:child_process';
import { availableParallelism } from 'node:os';
import { basename } from 'node:path';
import { findProgram } from '../allocators/interception.js';
import { exportedNames, readSymbolFacts } from './elf-symbols.js';
import type { CallTree } from './engine.js';
import { type Code, CUT, isRuntimeModule, tidied } from './names.js';
import { isOfTheSystem, type SymbolFiles } from './symbol-files.js';

/** They take the same flags. LLVM's are faster, and do not name a stripped function after its neighbour. */
const SYMBOLIZERS = ['llvm-addr2line-19', 'llvm-addr2line', 'addr2line'];

/** For each address, the functions that it is in: several where some were inlined, innermost first. */
function lookUp(tool: string, path: string, module: string, addresses: number[]): Promise<Code[][]> {
  const codeOf = ([, name = '', source = '']: string[]): Code => {
    const [, file = '', line = '0'] = /^(.*):(\d+)/.exec(source) ?? [];
    const location = line === '0' ? basename(module) : `${basename(file)}:${line}`;
    return { function: tidied(name), location, file: file === '??' ? '' : file, line: Number(line), module };
  };
  return new Promise((resolve) => {
    const options = { maxBuffer: 2 ** 29 - 32, env: { ...process.env, DEBUGINFOD_URLS: '' } };
    const child = execFile(tool, ['-a', '-f', '-C', '-i', '-e', path], options, (_error, output) => {
      const answers = output.split(/^0x[0-9a-f]+\n/m).slice(1);
      resolve(answers.map((answer) => [...answer.matchAll(/([^\n]*)\n([^\n]*)\n/g)].map(codeOf)));
    });
    child.stdin
      ?.on('error', () => {})
      .end(addresses.map((address) => `0x${address.toString(16)}\n`).join(''));
  });
}

/** The same from the exports of a file of the system; undefined if it has more to offer, or they need a demangler. */
function lookUpExports(path: string, module: string, addresses: number[]): Code[][] | undefined {
  const names =
    isOfTheSystem(path) && readSymbolFacts(path)?.detail === 0 ? exportedNames(path, addresses) : undefined;
  if (names?.some((name) => name && /^_[ZR]/.test(name))) return undefined;
  return names?.map((name) =>
    name ? [{ function: name, location: basename(module), file: '', line: 0, module }] : [],
  );
}

/**
 * The code of each frame of a trace. What cannot be named stays a module and an offset, with a warning. The runtimes' own
 * debug files are large, and are read only `inFull`.
 */
export async function symbolize(
  { frames, modules }: CallTree,
  files: SymbolFiles,
  inFull: boolean,
  warnings: string[],
): Promise<Code[][]> {
  const framesOfModule = modules.map((): number[] => []);
  const code = frames.map(([number, address], frame): Code[] => {
    framesOfModule[number - 1]?.push(frame);
    const module = modules[number - 1]?.texts[0] ?? '';
    const location = basename(module);
    const name =
      number === 0 && address === 0 ? CUT : `${location}${location && '+'}0x${address.toString(16)}`;
    return [{ function: name, location, file: '', line: 0, module }];
  });
  const tool = SYMBOLIZERS.map(findProgram).find(Boolean);
  if (!tool) {
    if (frames.length > 0) warnings.push('stacks stay as addresses; install binutils for addr2line');
    return code;
  }
  const [waiting, stripped] = [modules.entries(), [] as string[]];
  const work = async (): Promise<void> => {
    for (const [index, module] of waiting) {
      const [own = [], path] = [framesOfModule[index], module.texts[0]];
      if (own.length === 0 || path.includes('vdso')) continue;
      const file = files.find(module, !inFull && isRuntimeModule(path));
      if (!file) {
        const remedy = module.texts[1] && `; give --symbols a place that has build ${module.texts[1]}`;
        warnings.push(
          `${path} has changed or gone since the recording, so its frames stay as addresses${remedy}`,
        );
        continue;
      }
      if (!isOfTheSystem(path) && !isRuntimeModule(path) && readSymbolFacts(file)?.detail === 0)
        stripped.push(basename(path));
      const addresses = own.map((frame) => frames[frame]?.[1] ?? 0);
      const answers = lookUpExports(file, path, addresses) ?? (await lookUp(tool, file, path, addresses));
      for (const [number, frame] of own.entries()) {
        const named = answers[number]?.filter((each) => each.function !== '??') ?? [];
        if (named.length > 0) code[frame] = named;
      }
    }
  };
  await Promise.all(Array.from({ length: availableParallelism() }, work));
  if (stripped.length > 0)
    warnings.push(
      `only the exported functions of ${stripped.sort().join(', ')} have names; give --symbols the debug files`,
    );
  return code;
}
