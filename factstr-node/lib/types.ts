import type { FactstrError } from "./error";

/** What is recorded beside a payload. Queries do not look at it. */
export interface Metadata {
  /** Shared by everything that one request set off. */
  correlation_id?: string | undefined;
  /** The event or message that directly led to this event. */
  causation_id?: string | undefined;
  [key: string]: unknown;
}

/** What a store's type parameter is a union of. The exported `DomainEvent` is such a union. */
export interface EventShape {
  event_type: string;
  /** The version of the payload's shape; 1 unless given. */
  schema_version?: number | undefined;
  payload: unknown;
}

/** An event to append. */
export type NewEvent<E extends EventShape = EventShape> = E & {
  metadata?: Metadata | undefined;
  /** A UUID that the store does not hold yet; the store makes one unless it is given. */
  event_id?: string | undefined;
  /** An RFC 3339 time; now unless it is given. */
  occurred_at?: string | Date | undefined;
};

/** A stored event. Narrow it by `event_type` and `schema_version`. */
export type EventRecord<E extends EventShape = EventShape> = E & {
  /** The number of the event in the log: from 1, without gaps. */
  sequence_number: bigint;
  event_id: string;
  /** An RFC 3339 time. Only `sequence_number` orders events. */
  occurred_at: string;
  schema_version: number;
  metadata: Metadata;
};

/** Matches an event that has one of the types and fits one of the predicates. Absent is any; empty is none. */
export interface EventFilter {
  event_types?: readonly string[] | null | undefined;
  /** Each matches as a subset of the payload: objects by key, array elements against any element. */
  payload_predicates?: readonly unknown[] | null | undefined;
}

/** Picks events. Only the filters count for the context version and for streams; the rest shapes the rows. */
export interface EventQuery {
  /** An event must match one of them. Without any, every event matches. */
  filters?: readonly EventFilter[] | null | undefined;
  /** Exclusive. */
  min_sequence_number?: bigint | number | null | undefined;
  /** Inclusive. */
  max_sequence_number?: bigint | number | null | undefined;
  /** Inclusive. */
  since?: string | Date | null | undefined;
  /** Exclusive. */
  until?: string | Date | null | undefined;
  /** Newest first. */
  backwards?: boolean | null | undefined;
  limit?: bigint | number | null | undefined;
  /** Returns personal fields as they are stored, which needs no key. */
  sealed?: boolean | null | undefined;
}

/** The rows and the version come from one snapshot. A number is absent if there is no such event. */
export interface QueryResult<E extends EventShape = EventShape> {
  event_records: EventRecord<E>[];
  last_returned_sequence_number?: bigint | null;
  /** The sequence number of the last event that the filters match. */
  current_context_version?: bigint | null;
}

/** A query's context version. `null` and `undefined` mean that nothing matches yet. */
export type ContextVersion = bigint | number | null | undefined;

/** Settings for one append. */
export interface AppendOptions {
  /** Makes the append safe to repeat: if a commit has this key, its result is returned and nothing is stored. */
  idempotencyKey?: string | undefined;
}

/** Where an append landed. */
export interface AppendResult {
  first_sequence_number: bigint;
  last_sequence_number: bigint;
  committed_count: bigint;
}

/** A condition that did not hold. A version is absent where it stands for "nothing matches". */
export interface ConditionalAppendConflict {
  expected_context_version?: bigint | null;
  actual_context_version?: bigint | null;
}

/** Exactly one of the two is present. */
export interface AppendIfResult {
  append_result?: AppendResult | null;
  conflict?: ConditionalAppendConflict | null;
}

/** An index on payloads. */
export interface IndexedField {
  /** A top-level field's name, or else the index's paths, joined by ` + `. */
  name: string;
  /** How many older events are not indexed yet. Until that is 0, queries scan. */
  remaining: bigint;
}

/** How `registerCatalog` treats a catalog. */
export interface CatalogOptions {
  /** Whether event types that the catalog does not list are refused. Unless given, it stays as it was. */
  strict?: boolean | undefined;
  /** Whether to replace the registered catalog even if the change is breaking. */
  force?: boolean | undefined;
}

/** What a store needs for the fields that its catalog declares personal. */
export interface StoreOptions {
  /** 64 hexadecimal digits; during a rotation, the old key and the new one. Unless given, it is `FACTSTR_MASTER_KEY`. */
  masterKey?: string | readonly string[] | undefined;
  /** The file or URL of another store, which holds the subjects' keys. Unless given, it is `FACTSTR_KEY_STORE`. */
  keyStore?: string | undefined;
}

/** A subject's id, as it is in the events. */
export type SubjectId = string | bigint | number;

/** What `erase` has done. */
export interface Erasure {
  /** The sequence number of the event `factstr.subject-erased`. */
  sequence_number: bigint;
  /** Whether that event was already in the log. */
  is_repeat: boolean;
  /** Whether the subject had a key until now. If it had none and this is no repeat, the id may be misspelt. */
  had_key: boolean;
}

/** Where `FactstrPostgresStore.bootstrap` creates a database. */
export interface PostgresBootstrapOptions extends StoreOptions {
  /** The URL of any database on the server that the role can connect to. */
  serverUrl: string;
  /** Must match `[A-Za-z_][A-Za-z0-9_]*`. */
  databaseName: string;
}

/** Names a cursor that the store keeps. */
export interface DurableStream {
  name: string;
}

/** Gets the matching records of one commit. It fails by throwing, returning false, rejecting or resolving to false. */
export type StreamCallback<E extends EventShape = EventShape> = (records: EventRecord<E>[]) => unknown;

/** A running stream. It keeps the process alive until it ends. */
export interface EventStreamSubscription {
  /** No callback starts after this. One that is pending stays in flight, and counts if it succeeds. */
  unsubscribe(): void;
  /**
   * Resolves once the stream has stopped and its cursor is saved, or rejects with the failure that ended it.
   * Inside the stream's own callback it resolves at once.
   */
  ended(): Promise<void>;
  /** The most recent failure, even if the stream has gone on since. */
  readonly lastError: FactstrError | undefined;
}
