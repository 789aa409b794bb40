// Runs a suite on each of the three stores, and cleans up after it.

import { randomUUID } from "node:crypto";
import { mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { afterEach, describe } from "node:test";
import { FactstrMemoryStore, FactstrPostgresStore, FactstrSqliteStore } from "factstr-node";

export const serverUrl = process.env.FACTSTR_TEST_POSTGRES;
if (!serverUrl) throw new Error("set FACTSTR_TEST_POSTGRES to a PostgreSQL URL, or run scripts/test");

const scratch = mkdtempSync(join(tmpdir(), "factstr-node-"));
process.on("exit", () => rmSync(scratch, { recursive: true, force: true }));

export const uniqueName = () => `node_${randomUUID().replaceAll("-", "")}`;
export const newFolder = () => mkdtempSync(join(scratch, "folder-"));

const memory = { name: "memory", Store: FactstrMemoryStore, newLocation: () => undefined };
const sqlite = { name: "SQLite", Store: FactstrSqliteStore, newLocation: () => join(newFolder(), "events.db") };
const postgres = {
  name: "PostgreSQL",
  Store: FactstrPostgresStore,
  newLocation: () => `${serverUrl}${serverUrl.includes("?") ? "&" : "?"}schema=${uniqueName()}`,
};

/** The suite gets `open(location)`, which opens a new store unless it is given a location. `openWith` takes options first. */
function on(kinds, suite) {
  for (const { name, Store, newLocation } of kinds) {
    describe(name, () => {
      const opened = [];
      afterEach(() => Promise.all(opened.splice(0).map((store) => store.close())));
      const keep = (store) => opened[opened.push(store) - 1];
      const openWith = (options, location = newLocation()) =>
        keep(Store === FactstrMemoryStore ? new Store(options) : new Store(location, options));
      const open = (location) => openWith(undefined, location);
      const opening = (location = newLocation()) => `new factstr.${Store.name}(${JSON.stringify(location) ?? ""})`;
      suite({ open, openWith, newLocation, opening });
    });
  }
}

export const onEveryStore = (suite) => on([memory, sqlite, postgres], suite);
export const onSharedStores = (suite) => on([sqlite, postgres], suite);
