// Loads the addon, and declares what `src/` exports.

import { FactstrError } from "./error";

export interface Reply {
  failure?: { code: string; message: string };
  /** JSON text. */
  value?: string;
  /** The JSON text of each record. */
  records?: string[];
}

/** An operation that is given this returns null and calls it later. Otherwise it blocks and returns the reply. */
export type Done = ((reply: Reply) => void) | undefined;

export interface AppendRequest {
  events: string[];
  condition: { query: string; expected: string } | undefined;
  idempotencyKey: string | undefined;
}

export interface Keys {
  masterKeys: string[];
  keyStore: string | undefined;
}

export interface NativeStore {
  open(location: string, database: string | undefined, keys: Keys): Reply;
  append(request: AppendRequest, done: Done): Reply | null;
  query(query: string, done: Done): Reply | null;
  addIndex(field: string, done: Done): Reply | null;
  addIndexOn(paths: string[], done: Done): Reply | null;
  indexes(): Reply;
  registerCatalog(text: string, strict: boolean | undefined, force: boolean | undefined): Reply;
  erase(kind: string, id: string, done: Done): Reply | null;
  heldOn(kind: string, id: string, done: Done): Reply | null;
  close(done: Done): Reply | null;
}

export interface NativeReader {
  nextPage(done: Done): Reply | null;
}

export interface Message {
  kind: "commit" | "live" | "ended";
  reply: Reply;
}

export interface NativeStream {
  start(store: NativeStore, name: string | undefined, query: string, listener: (message: Message) => void): Reply;
  succeed(): void;
  fail(reason: string): void;
  decline(): void;
  unsubscribe(): void;
  lastError(): Reply;
}

interface Addon {
  MAX_DEPTH: number;
  MAX_PAYLOAD_BYTES: number;
  NativeStore: new () => NativeStore;
  NativeReader: new (store: NativeStore, query: string) => NativeReader;
  NativeStream: new () => NativeStream;
}

function load(): Addon {
  const platform = `${process.platform}-${process.arch}`;
  try {
    return require(`./factstr.${platform}.node`);
  } catch (cause) {
    const message = `this package has no addon that loads on ${platform}; build it here, with \`npm pack\``;
    throw new FactstrError("INCOMPATIBLE", message, { cause });
  }
}

export const addon = load();

/** Throws if the reply is a failure. */
export function unwrap(reply: Reply): Reply {
  if (reply.failure) throw new FactstrError(reply.failure.code, reply.failure.message);
  return reply;
}
