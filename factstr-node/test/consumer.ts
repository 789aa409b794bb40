// Compiled and run against the installed package, as an ES module and as CommonJS. Its first half uses only
// FACTSTR's API.

import {
  FactstrError,
  FactstrMemoryStore,
  FactstrPostgresStore,
  FactstrSqliteStore,
  type AppendIfResult,
  type DurableStream,
  type Erasure,
  type ErrorCode,
  type EventQuery,
  type EventRecord,
  type EventStreamSubscription,
  type FactstrStore,
  type NewEvent,
  type StoreOptions,
  type SubjectId,
} from "factstr-node";

async function untyped(store: FactstrMemoryStore | FactstrSqliteStore | FactstrPostgresStore): Promise<void> {
  const added: NewEvent = { event_type: "added", payload: { sku: "K-1" } };
  const query: EventQuery = { filters: [{ event_types: ["added"], payload_predicates: null }] };
  const stream: DurableStream = { name: "stock" };
  const last: bigint = store.append([added]).last_sequence_number;
  const outcome: AppendIfResult = store.appendIf([added], query, store.query(query).current_context_version);
  const seen: EventRecord[] = [];
  const subscription: EventStreamSubscription = await store.streamToDurable(stream, query, async (records) => {
    seen.push(...records);
  });
  subscription.unsubscribe();
  console.log(last, outcome.append_result?.last_sequence_number, seen.map((record) => record.payload));
}

type Paid =
  | { event_type: "paid"; schema_version?: 1; payload: { cents: number } }
  | { event_type: "paid"; schema_version: 2; payload: { amount: bigint } };

async function typed(store: FactstrStore<Paid>): Promise<void> {
  await store.appendAsync([
    { event_type: "paid", payload: { cents: 5 }, metadata: { correlation_id: "r-1" } },
    { event_type: "paid", schema_version: 2, payload: { amount: 2n ** 60n } },
  ]);
  for await (const record of store.read({})) {
    console.log(record.schema_version === 2 ? record.payload.amount : record.payload.cents);
  }
  await store.close();
  try {
    // @ts-expect-error: this payload needs its version.
    store.append([{ event_type: "paid", payload: { amount: 1n } }]);
  } catch (error) {
    console.log(error instanceof FactstrError && error.code);
  }
}

async function personal(id: SubjectId): Promise<void> {
  const options: StoreOptions = { masterKey: ["5e".repeat(32)], keyStore: undefined };
  const store = new FactstrMemoryStore(options);
  const erasure: Erasure = await store.eraseAsync("patient_id", id);
  const held: EventRecord[] = store.heldOn("patient_id", id);
  console.log(erasure.sequence_number + 1n, erasure.had_key, held.length, store.query({ sealed: true }).event_records.length);
  try {
    // @ts-expect-error: an id is a string or an integer.
    store.erase("patient_id", { id });
  } catch (error) {
    const aboutKeys: ErrorCode[] = ["ERASED", "MISSING_KEY"];
    console.log(error instanceof FactstrError && !aboutKeys.includes(error.code) && error.code);
  }
  await store.close();
}

void untyped(new FactstrSqliteStore("events.db"))
  .then(() => typed(new FactstrMemoryStore<Paid>()))
  .then(() => personal(17n));
