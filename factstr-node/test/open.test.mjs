import assert from "node:assert/strict";
import { readdirSync, readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { it } from "node:test";
import { inspect } from "node:util";
import { FactstrPostgresStore, FactstrSqliteStore } from "factstr-node";
import { event } from "./events.mjs";
import { newFolder, serverUrl, uniqueName } from "./stores.mjs";

it("bootstrap creates a database once, and opens it again after that", async () => {
  const options = { serverUrl, databaseName: uniqueName() };
  for (const expected of [1n, 2n]) {
    const store = FactstrPostgresStore.bootstrap(options);
    assert.ok(store instanceof FactstrPostgresStore);
    assert.equal(store.append([event("a")]).last_sequence_number, expected);
    await store.close();
  }
  assert.throws(() => FactstrPostgresStore.bootstrap({ serverUrl, databaseName: "a-b" }), { code: "INVALID_INPUT" });
});

it("an idle SQLite store has released its files when close returns", () => {
  const folder = newFolder();
  const store = new FactstrSqliteStore(join(folder, "events.db"));
  store.append([event("a")]);
  void store.close();
  assert.deepEqual(readdirSync(folder), ["events.db"]);
});

it("a file that holds something else is refused and left as it was", () => {
  const [path, content] = [join(newFolder(), "notes.txt"), "not a database\n".repeat(100)];
  writeFileSync(path, content);
  assert.throws(() => new FactstrSqliteStore(path), { code: "INCOMPATIBLE" });
  assert.equal(readFileSync(path, "utf8"), content);
});

it("each class refuses the locations of the others", () => {
  for (const path of [undefined, "", "memory:", serverUrl]) {
    assert.throws(() => new FactstrSqliteStore(path), { code: "INVALID_INPUT" });
  }
  for (const url of [undefined, "memory:", "events.db"]) {
    assert.throws(() => new FactstrPostgresStore(url), { code: "INVALID_INPUT" });
  }
});

it("a failure to connect has a code and never shows the password", () => {
  const url = Object.assign(new URL(serverUrl), { username: uniqueName(), password: "hunter2" });
  for (const connect of [
    () => new FactstrPostgresStore(url.href),
    () => new FactstrPostgresStore(url),
    () => new FactstrPostgresStore(`${url.href}?sslmode=perhaps`),
    () => new FactstrPostgresStore(url.href.replace("postgres", "mysql")),
    () => new FactstrSqliteStore(url.href),
    () => FactstrPostgresStore.bootstrap({ serverUrl: url.href, databaseName: "a" }),
  ]) {
    assert.throws(connect, (error) => /^[A-Z_]+$/.test(error.code) && !inspect(error).includes("hunter2"));
  }
});
