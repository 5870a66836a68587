// What a function's name and file say of it.

export interface Place {
  function: string;
  /** A file and line, or else the module. */
  location: string;
}

/** A place, with the whole paths that a profile leaves out. Either may be empty. */
export interface Code extends Place {
  file: string;
  line: number;
  module: string;
  /** A function of Python, JavaScript or Java: the user's, a package's, or one of the language's own library. */
  script?: 'own' | 'library' | 'runtime';
  /** It is part of what runs those. */
  interpreter?: boolean;
}

/** In place of the outer frames of a stack that was too deep to record. */
export const CUT = '[cut]';
/** In place of what a profile has summed. */
export const [OTHER_CALLERS, OTHER_SITES] = ['[other callers]', '[other sites]'];
/** This keeps a page within a few MiB, whatever the templates. */
const MOST_NAME_LENGTH = 400;

const RUST_ESCAPES: Record<string, string> = {
  SP: '@',
  BP: '*',
  RF: '&',
  LT: '<',
  GT: '>',
  LP: '(',
  RP: ')',
  C: ',',
};
/** A symbol's version, and what a compiler adds to the copies that it makes of a function. */
const CLONE =
  /(@@?\w[\w.]*| \[clone [^\]]*\]| \(\.[\w.]+\)|\.(isra|constprop|part|cold|lto_priv|llvm|localalias)(\.\d+)?)+$/;

/** Finishes what a demangler for C++ leaves of Rust's older names, and drops what differs between builds. */
export function tidied(name: string): string {
  const whole = name.replace(CLONE, '');
  if (!/::h[0-9a-f]{16}$/.test(whole)) return whole;
  return whole
    .slice(0, -19)
    .replace(/(^|::)_\$/g, '$1$')
    .replaceAll('..', '::')
    .replace(/\$(?:u([0-9a-f]{2,4})|([A-Z]+))\$/g, (text, code: string | undefined, letters: string) =>
      code ? String.fromCharCode(Number.parseInt(code, 16)) : (RUST_ESCAPES[letters] ?? text),
    );
}

export function shortened(name: string): string {
  return name.length > MOST_NAME_LENGTH ? `${name.slice(0, MOST_NAME_LENGTH)}…` : name;
}

/** Without its result, template arguments and parameters. A Rust method goes by its type. */
export function bareName(name: string): string {
  const text = name
    .replaceAll('(anonymous namespace)', '{anonymous}')
    .replace(/^<(?:&(?:mut )?|dyn )*([\w:]+)/, '$1<');
  let [bare, depth] = ['', 0];
  for (const [piece] of text.matchAll(
    /\boperator(?:\(\)|<<?=?>? ?|[^\w(<]+(?:new|delete)?(?:\[\])?)|->|[<>({}]|[^<>({}o-]+|./gs,
  )) {
    if (piece === '(' && depth === 0) break;
    if (piece === '<' || piece === '{') depth++;
    if (depth === 0)
      bare = piece.startsWith('operator') ? bare + piece.trimEnd().replace(' ', '\0') : bare + piece;
    if (piece === '>' || piece === '}') depth = Math.max(depth - 1, 0);
  }
  const word = (bare.trimEnd().split(' ').at(-1) ?? '').replaceAll('\0', ' ');
  return word.split('::').filter(Boolean).join('::') || name;
}

const RUNTIME_NAME =
  /^((std|__gnu_cxx|__cxxabiv1|core|alloc|hashbrown|__rustc)::|heapsmith(::anvil::|::ANSIWrapper|::rust::|_rust_)|__r(ust|dl|g)_|operator new|_start$)/;
const RUNTIME_FILE = /\/include\/(\S+\/)?c\+\+\/|^\/rustc\/|^\/rust\/deps\/|\/rustlib\/src\/|\/hashbrown-\d/;
const RUNTIME_MODULE =
  /\/(ld-linux-x86-64|libc|libstdc\+\+|libc\+\+(abi)?|libgcc_s|libstd-\w+|libnss_\w+)\.so[.\d]*$/;
const KNOWN_WRAPPER = /^_*(GI_+)?(x|g_|zc?)?(malloc|calloc|realloc|reallocarray|strn?dup)(0|_n)?$/;
const MAYBE_WRAPPER = /(alloc|memalign|strn?dup|memdup)[^:]*$/i;
/** What the runtimes hold to the end on purpose: buffers of stdio, locales, time zones, and tables of their own. */
const KEEPER =
  /_IO_w?(file_)?doalloc|setlocale|textdomain|gettext|tzset|localtime|mktime|nss_|get(pw|gr)(uid|gid|nam)|atexit|setenv|pthread_create|pthread_setspecific|std::io::stdio::std|std::rt::init|stack_overflow/;

/** Whether a function only allocates for its caller, by its name alone. */
export function isPlumbing(name: string): boolean {
  const bare = bareName(name);
  // Rust names the method of a type of its own, or of any type, by the trait.
  const trait = /^<(?:&|mut |dyn )*(?:[^:]*) as (\w+::)/.exec(name)?.[1] ?? '';
  return KNOWN_WRAPPER.test(bare) || RUNTIME_NAME.test(bare) || RUNTIME_NAME.test(trait);
}

export const isRuntimeModule = (path: string): boolean => RUNTIME_MODULE.test(path);

/** Of a language's own library, and so never to blame. */
export function isRuntime({ function: name, file, module, script }: Code): boolean {
  if (script) return script === 'runtime';
  return isRuntimeModule(module) || RUNTIME_FILE.test(file) || isPlumbing(name);
}

/** Requires `isRuntime`. */
export function keepsBlocks({ function: name, module }: Code): boolean {
  return module.includes('/ld-linux') || KEEPER.test(name);
}

export function mayBeWrapper(name: string): boolean {
  return MAYBE_WRAPPER.test(bareName(name));
}

export function describePlace({ function: name, location }: Place): string {
  return location && !name.startsWith(`${location}+`) ? `${name} (${location})` : name;
}
