/** A failure that the user can mend. The message names the cause and the remedy. */
export class HeapsmithError extends Error {
  override readonly name: string = 'HeapsmithError';
}

/** A wrong argument or option. The command line exits with status 2 on it. */
export class UsageError extends HeapsmithError {
  override readonly name = 'UsageError';
}

/** The statuses that shells give. */
export const CANNOT_EXECUTE = 126;
export const NOT_FOUND = 127;

/** The user's command cannot be started. The command line exits with `status`. */
export class CommandError extends HeapsmithError {
  constructor(
    message: string,
    readonly status: number,
  ) {
    super(message);
  }
}

/** The one wording of every argument error. */
export function invalid(what: string, expected: string, received: unknown): UsageError {
  const shown = typeof received === 'string' || Array.isArray(received) ? JSON.stringify(received) : received;
  return new UsageError(`${what}: expected ${expected}, received ${String(shown)}`);
}

export function messageOf(error: unknown): string {
  return error instanceof Error ? error.message : String(error);
}
