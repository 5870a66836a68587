// The functions of Python, JavaScript and Java, from the names that their runtimes give to generated code.

import { basename, dirname } from 'node:path';
import { fileURLToPath } from 'node:url';
import type { CallTree } from './engine.js';
import { type Code, CUT } from './names.js';

type Script = NonNullable<Code['script']>;

function codeOf(name: string, file: string, line: number, script: Script): Code {
  const place = file.startsWith('node:') ? file : basename(file);
  return { function: name, location: line > 0 ? `${place}:${line}` : place, file, line, module: '', script };
}

/** Angle brackets would be taken for a template's. */
const squared = (name: string): string => name.replaceAll('.<locals>', '').replace(/<(\w+)>/g, '[$1]');
const topOf = (file: string): string => `[top of ${basename(file)}]`;

function inPython(name: string, file: string): Code {
  // An installed command is a script in bin that only calls its package.
  const isLibrary =
    /\/(site|dist)-packages\//.test(file) || (name === '<module>' && /\/bin\/[^/]+$/.test(file));
  const isRuntime = /^<frozen |\/lib(64)?\/python3\.\d+t?\//.test(file);
  const script = (isLibrary && 'library') || (isRuntime && 'runtime') || 'own';
  return codeOf(name === '<module>' ? topOf(file) : squared(name), file, 0, script);
}

function pathOf(file: string): string {
  try {
    return file.startsWith('file:') ? fileURLToPath(file) : file;
  } catch {
    return file;
  }
}

/** A name may have spaces, and so may a path. */
function inJavaScript(kind: string, rest: string): Code {
  const [, head = rest, line = '0'] = /^(.*):(\d+):\d+$/s.exec(rest) ?? [];
  const [, name = head, url = ''] =
    (line !== '0' && (/^(.*?) ((?:\/|file:|node:).*)$/s.exec(head) ?? /^(.*) (\S*)$/s.exec(head))) || [];
  const file = pathOf(url);
  const isTop = kind === 'Script' || kind === 'Eval' || line === '1';
  const script =
    (file.startsWith('node:') && 'runtime') || (file.includes('/node_modules/') && 'library') || 'own';
  const unnamed = isTop ? topOf(file) : `[anonymous in ${basename(file)}]`;
  return codeOf(squared(name) || unnamed, file, Number(line), script);
}

function inJava(type: string, method: string): Code {
  const name = type.replace(/(\$\$Lambda).*/, '$1').replaceAll('/', '.');
  const script = /^(java|javax|jdk|sun|com\.sun)\.|\$\$Lambda$/.test(name) ? 'runtime' : 'own';
  const file = `${name.replace(/\$.*/, '').replaceAll('.', '/')}.java`;
  return codeOf(`${name}.${squared(method)}`, file, 0, script);
}

function parsed(name: string, hasJvm: boolean): Code {
  const [, inModule, file = ''] = /^py::([^:]*):(.*)$/s.exec(name) ?? [];
  if (inModule !== undefined) return inPython(inModule, file);
  const [, kind, rest = ''] =
    /^(JS|LazyCompile|Function|InterpretedFunction|Eval|Script):[~*^+]*'?(.*)$/s.exec(name) ?? [];
  if (kind !== undefined) return inJavaScript(kind, rest);
  // The recorder's own form, and that of a JVM's perf map.
  const [, type, method = ''] =
    /^java::(.*)\.([^.]*)$/s.exec(name) ?? /^\S+ (\S+)\.([^.(]+)\(.*\)$/.exec(name) ?? [];
  if (type !== undefined) return inJava(type, method);
  const isMachinery = hasJvm || /^(Builtin|BytecodeHandler|RegExp|Stub|Handler)[:.]/.test(name);
  const code = { function: name, location: '', file: '', line: 0, module: '' };
  return isMachinery ? { ...code, interpreter: true } : { ...code, script: 'own' };
}

/** The modules that run scripts are those that call generated code, and the runtime's own libraries. */
function interpretersOf({ frames, modules, parents, frameOfNode }: CallTree, code: Code[][]): Set<number> {
  const isGenerated = frames.map(([module], frame) => module === 0 && code[frame]?.[0]?.function !== CUT);
  const callers = new Set([0]);
  for (let node = 1; node < parents.length; node++)
    if (isGenerated[frameOfNode[node] ?? 0] && parents[node])
      callers.add(frames[frameOfNode[parents[node] ?? 0] ?? 0]?.[0] ?? 0);
  const paths = modules.map(({ texts: [path] }) => path);
  const jvm = paths.find((path) => path.endsWith('/libjvm.so'));
  const ofJvm = jvm && `${dirname(dirname(dirname(jvm)))}/`;
  for (const [index, path] of paths.entries())
    if (/\/lib-dynload\/|\/libffi[.-]|\/bin\/python[\d.]*t?$/.test(path) || (ofJvm && path.startsWith(ofJvm)))
      callers.add(index + 1);
  return callers;
}

const RUNTIMES: [name: string, sign: RegExp, needs?: string][] = [
  ['Python', /^_PyEval_EvalFrame/, 'That takes Python 3.12 or later, without -E or -I'],
  [
    'Node',
    /^v8::internal::/,
    'Node must get the NODE_OPTIONS that `record` sets, and be able to write to /tmp',
  ],
  ['Java', /\/libjvm\.so$/, 'That takes HotSpot 11 or later, with the JAVA_TOOL_OPTIONS that `record` sets'],
  ['Perl', /^Perl_runops/],
  ['PHP', /^(zend_)?execute(_ex)?$/],
  ['Ruby', /^(rb_)?vm_exec/],
  ['Lua', /^lua(V_execute|_p?callk?)$/],
];
const SNAPSHOT_REMEDIES: Record<string, string> = {
  Python: 'start Python 3.12 or later with PYTHONPERFSUPPORT=1',
  Node: 'start it with --perf-basic-prof-only-functions --interpreted-frames-native-stack',
  Java: 'start it with -XX:+PreserveFramePointer, and run `jcmd PID Compiler.perfmap` before the snapshot',
};
const INTERPRETED =
  'a JVM lists only its compiled methods, so the interpreted ones are missing from the stacks; `record --script-frames` names both';

/** For a runtime that is on the stacks, where no script is. */
function warningsOf(code: Code[][], { wanted, isSnapshot }: Wish): string[] {
  const places = code.flat();
  if (places.some((place) => place.function === 'Interpreter' && place.interpreter && isSnapshot))
    return [INTERPRETED];
  if (places.some(({ script }) => script)) return [];
  return RUNTIMES.filter(
    ([, sign, needs]) =>
      (needs || wanted) && places.some((place) => sign.test(place.function) || sign.test(place.module)),
  ).map(([name, , needs]) => {
    if (!needs) return `${name} cannot name its functions, so the stacks have its interpreter in their place`;
    if (wanted)
      return `${name} has named no function, so the stacks have its interpreter in their place. ${needs}`;
    return `the stacks have the interpreter of ${name}, and not your functions; ${isSnapshot ? SNAPSHOT_REMEDIES[name] : 'record with --script-frames to name those'}`;
  });
}

interface Wish {
  wanted: boolean;
  isSnapshot: boolean;
}

/** Names the frames of generated code, and marks those of interpreters. Gives warnings. */
export function nameScripts(tree: CallTree, code: Code[][], wish: Wish): string[] {
  const hasJvm = tree.modules.some(({ texts: [path] }) => path.endsWith('/libjvm.so'));
  for (const { numbers, texts } of tree.generated) code[numbers[0] ?? 0] = [parsed(texts[0], hasJvm)];
  const interpreters = tree.generated.length > 0 ? interpretersOf(tree, code) : undefined;
  for (const [frame, [module]] of interpreters ? tree.frames.entries() : [])
    for (const place of interpreters?.has(module) ? (code[frame] ?? []) : [])
      if (!place.script && place.function !== CUT) place.interpreter = true;
  return warningsOf(code, wish);
}
