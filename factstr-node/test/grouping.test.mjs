import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { it } from "node:test";
import { FactstrSqliteStore } from "factstr-node";
import { event, oneTo } from "./events.mjs";
import { newFolder } from "./stores.mjs";

/** In SQLite's write-ahead log, only the last frame of a transaction states the database's size. */
function countTransactions(path) {
  const log = readFileSync(`${path}-wal`);
  const [header, frame] = [32, 24 + log.readUInt32BE(8)];
  const frames = oneTo((log.length - header) / frame);
  return frames.filter((number) => log.readUInt32BE(header + (number - 1) * frame + 4) !== 0).length;
}

it("promise-returning appends return before their commit, and share transactions", async () => {
  const path = join(newFolder(), "events.db");
  const store = new FactstrSqliteStore(path);
  store.append([event("a")]);
  const atTheStart = countTransactions(path);
  oneTo(10).forEach(() => store.append([event("a")]));
  assert.equal(countTransactions(path), atTheStart + 10);

  // The others queue up while the writer is busy with the first. Calls that blocked could not.
  const long = store.appendAsync(oneTo(5000).map(() => event("a")));
  await Promise.all([long, ...oneTo(50).map(() => store.appendAsync([event("a")]))]);
  const shared = countTransactions(path) - atTheStart - 10;
  assert.ok(shared >= 1 && shared < 51, `51 appends took ${shared} transactions`);
  await store.close();
});
