import assert from "node:assert/strict";
import { randomUUID } from "node:crypto";
import { it } from "node:test";
import { FactstrError } from "factstr-node";
import { event, matching, numbers, ofType, oneTo } from "./events.mjs";
import { onEveryStore, onSharedStores } from "./stores.mjs";

const landed = (first, last) => ({
  first_sequence_number: first,
  last_sequence_number: last,
  committed_count: last - first + 1n,
});

onEveryStore(({ open }) => {
  it("an append takes the next numbers, and its records read back with defaults", () => {
    const store = open();
    assert.deepEqual(store.append([event("a", { n: 1 }), event("b")]), landed(1n, 2n));
    assert.deepEqual(store.append([event("c")]), landed(3n, 3n));
    const { event_id, occurred_at, ...rest } = store.query({}).event_records[0];
    assert.deepEqual(rest, { sequence_number: 1n, event_type: "a", schema_version: 1, payload: { n: 1 }, metadata: {} });
    assert.match(event_id, /^[\da-f-]{36}$/);
    assert.match(occurred_at, /^\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d(\.\d+)?Z$/);
  });

  it("metadata, schema version, id and time are stored as given", () => {
    const store = open();
    const given = {
      ...event("a"),
      schema_version: 3,
      metadata: { correlation_id: "r-1", user: { roles: ["admin"] } },
      event_id: randomUUID(),
      occurred_at: "2026-03-01T12:00:00.000000001Z",
    };
    store.append([given]);
    assert.deepEqual(store.query({}).event_records, [{ sequence_number: 1n, ...given }]);
    assert.throws(() => store.append([given]), { code: "DUPLICATE_EVENT_ID" });
  });

  for (const method of ["appendIf", "appendIfAsync"]) {
    it(`${method} commits only at the exact version, and reports both versions otherwise`, async () => {
      const store = open();
      const attempt = (version) => store[method]([event("a")], ofType("a"), version);
      assert.deepEqual(await attempt(0n), { conflict: { expected_context_version: 0n } });
      assert.deepEqual(await attempt(undefined), { append_result: landed(1n, 1n) });
      store.append([event("other")]);
      assert.deepEqual(await attempt(null), { conflict: { actual_context_version: 1n } });
      for (const wrong of [0n, 2n, 2n ** 63n, 2n ** 64n - 1n]) {
        assert.deepEqual(await attempt(wrong), {
          conflict: { expected_context_version: wrong, actual_context_version: 1n },
        });
      }
      assert.deepEqual(await attempt(1n), { append_result: landed(3n, 3n) });
      assert.deepEqual(await attempt(3), { append_result: landed(4n, 4n) });
    });
  }

  it("an idempotency key returns the first result, and refuses other events", async () => {
    const [store, options] = [open(), { idempotencyKey: "request-7" }];
    const first = store.appendIf([event("a")], {}, null, options);
    store.append([event("b")]);
    assert.deepEqual(await store.appendIfAsync([event("a")], {}, null, options), first);
    assert.deepEqual(store.append([event("a")], options), first.append_result);
    await assert.rejects(store.appendAsync([event("c")], options), { code: "IDEMPOTENCY_MISMATCH" });
    assert.equal(store.query({}).current_context_version, 2n);
  });

  it("appends commit in the order of their calls, whether they block or not", async () => {
    const store = open();
    const calls = oneTo(2000).map((n) => store[n % 500 === 0 ? "append" : "appendAsync"]([event("a", n)]));
    const results = await Promise.all(calls);
    assert.deepEqual(results.map((result) => Number(result.first_sequence_number)), oneTo(2000));
    assert.deepEqual(store.query({}).event_records.map((record) => record.payload), oneTo(2000));
  });

  it("of appends that wait together, each succeeds or fails alone", async () => {
    const store = open();
    const claim = () => store.appendIfAsync([event("claimed", { seat: 7 })], matching({ seat: 7 }), null);
    const [first, invalid, second, other] = await Promise.allSettled([
      claim(),
      store.appendAsync([event("")]),
      claim(),
      store.appendAsync([event("other")]),
    ]);
    assert.deepEqual(first.value, { append_result: landed(1n, 1n) });
    assert.equal(invalid.reason.code, "INVALID_EVENT");
    assert.deepEqual(second.value, { conflict: { actual_context_version: 1n } });
    assert.deepEqual(other.value, landed(2n, 2n));
  });

  it("a promise-returning append stores the events as they were at the call", async () => {
    const [store, payload] = [open(), { n: 1 }];
    const appended = store.appendAsync([event("a", payload)]);
    payload.n = 2;
    await appended;
    assert.deepEqual(store.query({}).event_records[0].payload, { n: 1 });
  });

  it("a commit of 20,000 events and one of 5 MB are stored whole", async () => {
    const [store, text] = [open(), "é\n".repeat(1_250_000)];
    await store.appendAsync(oneTo(20_000).map((n) => event("a", n)));
    store.append([event("large", { text, id: 2n ** 60n })]);
    assert.deepEqual(numbers(store.query(ofType("a")).event_records), oneTo(20_000));
    assert.deepEqual(store.query(ofType("large")).event_records[0].payload, { text, id: 2n ** 60n });
  });

  it("bad arguments are refused with a code and their place, and store nothing", async () => {
    const [store, good] = [open(), event("a")];
    for (const [code, message, events, options] of [
      ["INVALID_INPUT", /the events must be an array; got object/, good],
      ["INVALID_INPUT", /at least one event/, []],
      ["INVALID_EVENT", /events\[1\] must be an object; got null/, [good, null]],
      ["INVALID_EVENT", /events\[0\].*missing field `payload`$/, [{ event_type: "a" }]],
      ["INVALID_EVENT", /events\[0\].*event_type.*expected a string$/, [event(7)]],
      ["INVALID_EVENT", /event 2 of 2: the event type is empty/, [good, event("")]],
      ["INVALID_EVENT", /schema versions start at 1/, [{ ...good, schema_version: 0 }]],
      ...[-1, 1.5, "2", 2 ** 32].map((bad) => ["INVALID_EVENT", /schema_version/, [{ ...good, schema_version: bad }]]),
      ["INVALID_EVENT", /schemaVersion is not a field; use schema_version/, [{ ...good, schemaVersion: 2 }]],
      ["INVALID_EVENT", /metadata/, [{ ...good, metadata: [] }]],
      ["INVALID_EVENT", /event_id/, [{ ...good, event_id: "7" }]],
      ["INVALID_EVENT", /occurred_at.*RFC 3339/, [{ ...good, occurred_at: "noon" }]],
      ["INVALID_INPUT", /unknown option "idempotency_key"/, [good], { idempotency_key: "k" }],
      ["INVALID_INPUT", /idempotencyKey must be a string; got 7/, [good], { idempotencyKey: 7 }],
      ["INVALID_INPUT", /lone surrogate/, [good], { idempotencyKey: "\ud800" }],
    ]) {
      assert.throws(() => store.append(events, options), { constructor: FactstrError, code, message });
      await assert.rejects(store.appendAsync(events, options), { code, message });
    }
    for (const version of [-1n, 2n ** 64n, -1, 1.5, 2 ** 53, NaN, "1", false, {}]) {
      assert.throws(() => store.appendIf([good], {}, version), { code: "INVALID_INPUT", message: /expected version/ });
    }
    assert.throws(() => store.appendIf([good]), { code: "INVALID_INPUT", message: /the query must be an object/ });
    assert.deepEqual(store.query({}), { event_records: [] });
  });
});

onSharedStores(({ open, newLocation }) => {
  it("writers on two connections never exceed a capacity", async () => {
    const location = newLocation();
    const stores = [open(location), open(location)];
    const book = async (store) => {
      for (;;) {
        const { event_records, current_context_version } = await store.queryAsync(ofType("booked"));
        if (event_records.length >= 10) return false;
        const { conflict } = await store.appendIfAsync([event("booked")], ofType("booked"), current_context_version);
        if (!conflict) return true;
      }
    };
    const booked = await Promise.all(oneTo(16).map((n) => book(stores[n % 2])));
    assert.equal(booked.filter(Boolean).length, 10);
    assert.deepEqual(numbers(stores[0].query({}).event_records), oneTo(10));
  });
});
