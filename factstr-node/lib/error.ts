/** The classes of failure. A code never changes its meaning; a release may add more. */
export type ErrorCode =
  | "BREAKING_CHANGE"
  | "CLOSED"
  | "CORRUPT"
  | "DEFINITION"
  | "DIVERGED"
  | "DUPLICATE_EVENT_ID"
  | "ERASED"
  | "HANDLER"
  | "IDEMPOTENCY_MISMATCH"
  | "INCOMPATIBLE"
  | "INVALID_EVENT"
  | "INVALID_INPUT"
  | "LIMIT_EXCEEDED"
  | "MISSING_KEY"
  | "NOT_FOUND"
  | "OUTCOME_UNKNOWN"
  | "PANICKED"
  | "STORAGE"
  | "UNAVAILABLE"
  | (string & {});

/**
 * A failed operation. Branch on `code`; the message names the cause and the place.
 *
 * After an append fails, nothing of it is stored, unless the code is `OUTCOME_UNKNOWN`.
 */
export class FactstrError extends Error {
  readonly code: ErrorCode;

  constructor(code: ErrorCode, message: string, options?: ErrorOptions) {
    super(message, options);
    this.code = code;
  }

  static {
    this.prototype.name = "FactstrError";
  }
}
