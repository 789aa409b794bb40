// Follows the Rust bank while it writes, and pays 1% interest on whatever it moves into savings.
// `./run` builds and starts it.

import { execFile } from "node:child_process";
import { EventEmitter, once } from "node:events";
import { readFileSync } from "node:fs";
import { promisify } from "node:util";
import { FactstrPostgresStore, FactstrSqliteStore, type EventRecord } from "factstr-node";
import type { DomainEvent } from "./generated/events.js";

const [bank, catalog, location] = process.argv.slice(2);

const store = /^postgres(ql)?:/.test(location)
  ? new FactstrPostgresStore<DomainEvent>(location)
  : new FactstrSqliteStore<DomainEvent>(location);
store.registerCatalog(readFileSync(catalog, "utf8"));

async function payInterest(record: EventRecord<DomainEvent>): Promise<void> {
  if (record.event_type !== "money-deposited") return;
  const { account_id, cents } = record.payload;
  console.log(`node: event ${record.sequence_number}: ${account_id} gets ${cents} cents`);
  if (account_id !== "savings" || record.metadata.reason === "interest") return;

  const interest = Math.floor(cents / 100);
  await store.appendAsync(
    [
      {
        event_type: "money-deposited",
        payload: { account_id, cents: interest },
        metadata: { reason: "interest", causation_id: record.event_id },
      },
    ],
    // After a crash a commit can come again. The key keeps it from earning interest twice.
    { idempotencyKey: `interest-on-${record.event_id}` },
  );
}

async function runBank(): Promise<void> {
  const { stdout } = await promisify(execFile)(bank, [location]);
  console.log(stdout.trimEnd().replace(/^/gm, "rust: "));
}

const progress = new EventEmitter();
let handled = 0n;
const subscription = await store.streamAllDurable({ name: "interest" }, async (commit) => {
  for (const record of commit) {
    await payInterest(record);
    handled = record.sequence_number;
  }
  progress.emit("handled");
});

await runBank();
const head = () => store.query({ limit: 0 }).current_context_version ?? 0n;
while (handled < head()) await Promise.race([once(progress, "handled"), subscription.ended()]);
await store.close();

console.log("node: done; the bank starts again, and loads the interest");
await runBank();
