// Turns the addon's replies into what callers get.

import type { Reply } from "./native";
import { readJson } from "./read-json";
import type { AppendIfResult, AppendResult, Erasure, EventRecord, EventShape, IndexedField, QueryResult } from "./types";

/** Reads a reply's value, in which every number is a count or a sequence number, and null is absent. */
function value<T>(reply: Reply): T {
  const convert = (given: unknown): unknown => {
    if (typeof given === "number") return BigInt(given);
    if (Array.isArray(given)) return given.map(convert);
    if (typeof given !== "object" || given === null) return given;
    const present = Object.entries(given).filter(([, member]) => member !== null);
    return Object.fromEntries(present.map(([key, member]) => [key, convert(member)]));
  };
  return convert(readJson(reply.value ?? "null")) as T;
}

export function records<E extends EventShape>(reply: Reply): EventRecord<E>[] {
  return (reply.records ?? []).map((text) => {
    const stored = readJson(text) as EventRecord;
    const { event_id, occurred_at, event_type, schema_version, payload, metadata } = stored;
    const sequence_number = BigInt(stored.sequence_number);
    return { sequence_number, event_id, occurred_at, event_type, schema_version, payload, metadata } as EventRecord<E>;
  });
}

export function query<E extends EventShape>(reply: Reply): QueryResult<E> {
  return { event_records: records(reply), ...value<Omit<QueryResult, "event_records">>(reply) };
}

export function append(reply: Reply): AppendResult {
  return value<{ append_result: AppendResult }>(reply).append_result;
}

export const appendIf: (reply: Reply) => AppendIfResult = value;

export const indexes: (reply: Reply) => IndexedField[] = value;

export const erasure: (reply: Reply) => Erasure = value;
