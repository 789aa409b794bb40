import assert from "node:assert/strict";
import { readdirSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { it } from "node:test";
import { inspect } from "node:util";
import { FactstrMemoryStore, FactstrPostgresStore, FactstrSqliteStore } from "factstr-node";
import { event, matching, numbers, ofType, oneTo, recorder } from "./events.mjs";
import { newFolder, onEveryStore, onSharedStores, serverUrl, uniqueName } from "./stores.mjs";

delete process.env.FACTSTR_MASTER_KEY;
delete process.env.FACTSTR_NEW_MASTER_KEY;
delete process.env.FACTSTR_KEY_STORE;

const [masterKey, otherKey] = ["5e".repeat(32), "a7".repeat(32)];
const [ADA, BOB, ERASED] = ["ada@example.org", "bob@example.org", { $erased: true }];
const personal = [{ field: "email", subject: "patient_id" }, { field: "phone", subject: "doctor_id" }];
const schema = { type: "object", properties: { email: { type: "string" }, phone: { type: "string" } } };
const catalog = JSON.stringify({ format: 1, events: [{ name: "registered", version: 1, personal, schema }] });

const patient = (patient_id, email, more) => event("registered", { patient_id, email, ...more });
const emailsIn = (records) => records.map((record) => record.payload.email);
const emails = (store, more) => emailsIn(store.query({ ...ofType("registered"), ...more }).event_records);

function clinic(store) {
  store.registerCatalog(catalog);
  store.append([patient("p-1", ADA), patient("p-2", BOB)]);
  return store;
}

onEveryStore(({ open, openWith }) => {
  it("a personal field is checked as a plain value, stored sealed, and read in clear", async () => {
    const store = clinic(openWith({ masterKey }));
    assert.throws(() => store.append([patient("p-3", 5)]), { code: "INVALID_EVENT", message: /email/ });
    assert.deepEqual(emails(store), [ADA, BOB]);
    assert.deepEqual(emails(store, { sealed: true }).map(Object.keys), [["$sealed"], ["$sealed"]]);
    const read = [];
    for await (const record of store.read({})) read.push(record);
    assert.deepEqual(emailsIn(read), [ADA, BOB]);
    assert.throws(() => store.query(matching({ email: ADA })), { code: "INVALID_INPUT", message: /personal/ });
  });

  it("without a master key, only events that have no personal data are stored", async () => {
    const store = open();
    store.registerCatalog(catalog);
    assert.throws(() => store.append([event("opened"), patient("p-1", ADA)]), { code: "MISSING_KEY" });
    await assert.rejects(store.appendAsync([patient("p-1", ADA)]), { code: "MISSING_KEY" });
    assert.throws(() => store.erase("patient_id", "p-1"), { code: "MISSING_KEY" });
    assert.equal(store.append([event("opened")]).last_sequence_number, 1n);
  });

  it("an idempotent repeat compares the plain values", () => {
    const store = clinic(openWith({ masterKey }));
    const append = (email) => store.append([patient("p-3", email)], { idempotencyKey: "k-1" }).last_sequence_number;
    assert.deepEqual([append("c"), append("c")], [3n, 3n]);
    assert.throws(() => append("d"), { code: "IDEMPOTENCY_MISMATCH" });
  });

  it("an erasure ends one subject's values, can be repeated, and refuses later ones", async () => {
    const store = clinic(openWith({ masterKey }));
    assert.deepEqual(store.erase("patient_id", "p-1"), { sequence_number: 3n, is_repeat: false, had_key: true });
    assert.deepEqual(await store.eraseAsync("patient_id", "p-1"), { sequence_number: 3n, is_repeat: true, had_key: false });
    assert.throws(() => store.append([patient("p-1", ADA)]), { code: "ERASED" });
    await assert.rejects(store.appendAsync([patient("p-1", ADA)]), { code: "ERASED" });
    assert.deepEqual(emails(store), [ERASED, BOB]);
  });

  it("an integer id names one subject as a number, a bigint or a string", () => {
    const store = openWith({ masterKey });
    store.registerCatalog(catalog);
    store.append([patient(17, ADA), patient(2n ** 60n, BOB), patient(2n ** 60n + 1n, BOB)]);
    for (const id of [17, 17n, "17"]) assert.deepEqual(emailsIn(store.heldOn("patient_id", id)), [ADA]);
    store.erase("patient_id", 2n ** 60n);
    assert.deepEqual(emails(store), [ADA, ERASED, BOB]);
  });

  it("heldOn lists a subject's events without the values of others", async () => {
    const store = clinic(openWith({ masterKey }));
    store.append([patient("p-1", ADA, { doctor_id: "d-1", phone: "555-0100" })]);
    const held = store.heldOn("patient_id", "p-1");
    assert.deepEqual(numbers(held), [1, 3]);
    assert.deepEqual(held[1].payload, { patient_id: "p-1", email: ADA, doctor_id: "d-1", phone: { $withheld: true } });
    assert.deepEqual(await store.heldOnAsync("patient_id", "p-1"), held);
    assert.deepEqual(store.heldOn("patient_id", "p-9"), []);
  });

  it("a stream gets opened values and the erasure, and a later replay gets them erased", async () => {
    const [store, live, replayed] = [openWith({ masterKey }), [], []];
    const seen = recorder((records) => void live.push(...records));
    store.streamAll(seen);
    clinic(store);
    await seen.until(1);
    assert.deepEqual(emailsIn(live), [ADA, BOB]);
    await store.eraseAsync("patient_id", "p-1");
    await seen.until(2);
    assert.deepEqual([live[2].event_type, live[2].payload], ["factstr.subject-erased", { kind: "patient_id", id: "p-1" }]);
    await store.streamToDurable({ name: "mailer" }, ofType("registered"), (records) => void replayed.push(...records));
    assert.deepEqual(emailsIn(replayed), [ERASED, BOB]);
  });

  it("a bad kind or id is refused and erases nothing", async () => {
    const store = clinic(openWith({ masterKey }));
    for (const [code, ...subject] of [
      ["NOT_FOUND", "patient", "p-1"],
      ["INVALID_INPUT", undefined, "p-1"],
      ...[undefined, null, 1.5, 2 ** 53, true, {}, "\ud800"].map((id) => ["INVALID_INPUT", "patient_id", id]),
    ]) {
      assert.throws(() => store.erase(...subject), { code });
      assert.throws(() => store.heldOn(...subject), { code });
      await assert.rejects(store.eraseAsync(...subject), { code });
      await assert.rejects(store.heldOnAsync(...subject), { code });
    }
    assert.deepEqual(emailsIn(store.query({}).event_records), [ADA, BOB]);
  });

  it("with a key store, appends still commit in the order of their calls", async () => {
    const store = clinic(openWith({ masterKey, keyStore: join(newFolder(), "keys.db") }));
    const appends = oneTo(20).map((n) => store.appendAsync([n % 2 ? patient(`new-${n}`, ADA) : event("opened")]));
    const results = await Promise.all(appends);
    assert.deepEqual(results.map((result) => Number(result.last_sequence_number) - 2), oneTo(20));
  });
});

onSharedStores(({ open, openWith, newLocation }) => {
  it("a missing or wrong master key is an error, and a sealed query needs none", () => {
    const location = newLocation();
    const sealed = emails(clinic(openWith({ masterKey }, location)), { sealed: true });
    for (const store of [open(location), openWith({ masterKey: otherKey }, location)]) {
      assert.throws(() => emails(store), { code: "MISSING_KEY" });
      assert.throws(() => store.heldOn("patient_id", "p-1"), { code: "MISSING_KEY" });
      assert.deepEqual(emails(store, { sealed: true }), sealed);
    }
    assert.deepEqual(emails(openWith({ masterKey: [otherKey, masterKey] }, location)), [ADA, BOB]);
  });

  it("the environment gives the master key unless the options do", (context) => {
    const location = newLocation();
    clinic(openWith({ masterKey }, location));
    process.env.FACTSTR_MASTER_KEY = masterKey;
    context.after(() => delete process.env.FACTSTR_MASTER_KEY);
    assert.deepEqual(emails(open(location)), [ADA, BOB]);
    assert.throws(() => emails(openWith({ masterKey: otherKey }, location)), { code: "MISSING_KEY" });
  });

  it("an erasure by another connection applies at once, also with a key store", () => {
    for (const keyStore of [undefined, newLocation()]) {
      const location = newLocation();
      const store = clinic(openWith({ masterKey, keyStore }, location));
      assert.deepEqual(emails(store), [ADA, BOB]);
      openWith({ masterKey, keyStore }, location).erase("patient_id", "p-1");
      assert.deepEqual(emails(store), [ERASED, BOB]);
    }
  });

  it("a store with a key store cannot be read without it, or with another", () => {
    const location = newLocation();
    clinic(openWith({ masterKey, keyStore: newLocation() }, location));
    for (const keyStore of [undefined, newLocation()]) {
      assert.throws(() => emails(openWith({ masterKey, keyStore }, location)), { code: "MISSING_KEY" });
    }
  });
});

it("bootstrap takes the master key", async () => {
  const store = clinic(FactstrPostgresStore.bootstrap({ serverUrl, databaseName: uniqueName(), masterKey }));
  assert.deepEqual(emails(store), [ADA, BOB]);
  await store.close();
});

it("closing releases the key store too, and neither file holds a value", async () => {
  const folder = newFolder();
  await clinic(new FactstrSqliteStore(join(folder, "events.db"), { masterKey, keyStore: join(folder, "keys.db") })).close();
  assert.deepEqual(readdirSync(folder).sort(), ["events.db", "keys.db"]);
  const bytes = Buffer.concat(readdirSync(folder).map((name) => readFileSync(join(folder, name))));
  assert.deepEqual(["$sealed", ADA, BOB, masterKey].filter((text) => bytes.includes(text)), ["$sealed"]);
});

it("a key store that would lose its keys, or is the store itself, is refused", () => {
  const path = join(newFolder(), "events.db");
  for (const keyStore of ["memory:", path]) {
    assert.throws(() => new FactstrSqliteStore(path, { masterKey, keyStore }), { code: "INVALID_INPUT" });
  }
});

it("bad options are refused without showing the key", () => {
  const cut = masterKey.slice(2);
  const badKeys = [cut, `${cut}zz`, "", 5, [masterKey, 5]].map((key) => ({ masterKey: key }));
  for (const options of [...badKeys, masterKey, { master_key: masterKey }, { masterKey, keyStore: 5 }]) {
    assert.throws(() => new FactstrMemoryStore(options), (error) => error.code === "INVALID_INPUT" && !inspect(error).includes(cut));
  }
});
