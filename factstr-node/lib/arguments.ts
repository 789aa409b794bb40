// Turns callers' arguments into what the addon takes. Errors never quote a string: it may hold a password.

import { FactstrError, type ErrorCode } from "./error";
import type { AppendRequest, Keys } from "./native";
import { classOf, writeJson, type Rules } from "./write-json";

const EVENT: Rules = { code: "INVALID_EVENT" };
const EVENT_FIELDS = new Map<string, Rules>([
  ["event_type", EVENT],
  ["schema_version", EVENT],
  ["payload", EVENT],
  ["metadata", EVENT],
  ["event_id", EVENT],
  ["occurred_at", EVENT],
]);
/** Other unknown fields are ignored, as in FACTSTR. Ignoring these would lose what the caller meant to store. */
const MISPLACED_FIELDS = new Map([
  ["schemaVersion", "schema_version"],
  ["eventId", "event_id"],
  ["occurredAt", "occurred_at"],
  ["idempotencyKey", "the append's option idempotencyKey"],
  ["idempotency_key", "the append's option idempotencyKey"],
]);
/** Predicates lie four levels down. Leaving out an undefined property would make one match more events. */
const QUERY: Rules = { code: "INVALID_INPUT", envelope: 4, refuseUndefined: true };

function mistyped(name: string, expected: string, value: unknown, code: ErrorCode = "INVALID_INPUT"): never {
  const found = typeof value === "number" || typeof value === "bigint" ? value : classOf(value).toLowerCase();
  throw new FactstrError(code, `${name} must be ${expected}; got ${found}`);
}

export function text(value: unknown, name: string): string {
  if (typeof value !== "string") return mistyped(name, "a string", value);
  if (!value.isWellFormed()) throw new FactstrError("INVALID_INPUT", `${name} has a lone surrogate`);
  return value;
}

export function texts(value: unknown, name: string): string[] {
  if (!Array.isArray(value)) return mistyped(name, "an array", value);
  return Array.from(value, (item: unknown) => text(item, `each of ${name}`));
}

export function flag(value: unknown, name: string): boolean | undefined {
  return value === undefined || typeof value === "boolean" ? value : mistyped(name, "a boolean", value);
}

export function callback<F>(value: F): F {
  return typeof value === "function" ? value : mistyped("the callback", "a function", value);
}

export function object(value: unknown, name: string, code?: ErrorCode): Record<string, unknown> {
  return classOf(value) === "Object" ? (value as Record<string, unknown>) : mistyped(name, "an object", value, code);
}

/** Refuses an unknown option, since a misspelt one would silently do nothing. */
export function options<K extends string>(value: unknown, known: K[]): Partial<Record<K, unknown>> {
  const given = value === undefined ? {} : object(value, "the options");
  const unknown = Object.keys(given).find((key) => !known.includes(key as K));
  if (unknown !== undefined) {
    throw new FactstrError("INVALID_INPUT", `unknown option ${JSON.stringify(unknown)}; expected ${known.join(" or ")}`);
  }
  return given as Partial<Record<K, unknown>>;
}

/** What the options leave out comes from the environment, as on the command line. */
export function keys(value: unknown): Keys {
  const { masterKey, keyStore = process.env["FACTSTR_KEY_STORE"] || undefined } = options(value, ["masterKey", "keyStore"]);
  const given = masterKey ?? [process.env["FACTSTR_MASTER_KEY"], process.env["FACTSTR_NEW_MASTER_KEY"]].filter(Boolean);
  return {
    masterKeys: Array.isArray(given) ? texts(given, "masterKey") : [text(given, "masterKey")],
    keyStore: keyStore === undefined ? undefined : text(keyStore, "keyStore"),
  };
}

export function subjectId(value: unknown): string {
  if (typeof value === "bigint" || Number.isSafeInteger(value)) return String(value);
  return typeof value === "string" ? JSON.stringify(text(value, "the id")) : mistyped("the id", "a string or an integer", value);
}

export function query(value: unknown): string {
  return writeJson(object(value, "the query"), "query", QUERY);
}

export function condition(context: unknown, version: unknown): AppendRequest["condition"] {
  const isWhole = typeof version === "bigint" || Number.isSafeInteger(version);
  if (version != null && !(isWhole && (version as bigint) >= 0n && (version as bigint) < 2n ** 64n)) {
    mistyped("the expected version", "a bigint from 0 to 2^64 - 1, a safe integer from 0, or null", version);
  }
  return { query: query(context), expected: String(version ?? null) };
}

export function append(events: unknown, settings: unknown, condition?: AppendRequest["condition"]): AppendRequest {
  if (!Array.isArray(events)) return mistyped("the events", "an array", events);
  const { idempotencyKey } = options(settings, ["idempotencyKey"]);
  return {
    events: Array.from(events, (each, index) => event(each, `events[${index}]`)),
    condition,
    idempotencyKey: idempotencyKey === undefined ? undefined : text(idempotencyKey, "idempotencyKey"),
  };
}

function event(value: unknown, name: string): string {
  const given = object(value, name, EVENT.code);
  for (const [wrong, right] of MISPLACED_FIELDS) {
    if (given[wrong] !== undefined) throw new FactstrError(EVENT.code, `${name}.${wrong} is not a field; use ${right}`);
  }
  const members = [];
  for (const [field, rules] of EVENT_FIELDS) {
    const member = given[field];
    if (member !== undefined) members.push(`"${field}":${writeJson(member, `${name}.${field}`, rules)}`);
  }
  return `{${members.join(",")}}`;
}
