import assert from "node:assert/strict";
import { it } from "node:test";
import { event, matching, numbers, ofType, oneTo } from "./events.mjs";
import { onEveryStore } from "./stores.mjs";

async function collect(iterator) {
  const records = [];
  for await (const record of iterator) records.push(record);
  return records;
}

onEveryStore(({ open }) => {
  it("query, queryAsync and read pick the same events", async () => {
    const store = open();
    const onDay = (day) => `2026-03-0${day}T00:00:00Z`;
    store.append(oneTo(5).map((n) => ({ ...event(n % 2 ? "odd" : "even", { n }), occurred_at: onDay(n) })));
    for (const [query, expected, version] of [
      [{}, [1, 2, 3, 4, 5], 5n],
      [{ filters: null, min_sequence_number: null, limit: undefined }, [1, 2, 3, 4, 5], 5n],
      [{ filters: [{ event_types: ["even"], payload_predicates: undefined }] }, [2, 4], 4n],
      [ofType(), [], undefined],
      [matching({ n: 1 }, { n: 4n }), [1, 4], 4n],
      [{ ...ofType("even"), min_sequence_number: 4n }, [], 4n],
      [{ min_sequence_number: 1, max_sequence_number: 3n }, [2, 3], 5n],
      [{ backwards: true, limit: 2 }, [5, 4], 5n],
      [{ since: new Date(onDay(2)), until: onDay(4) }, [2, 3], 5n],
    ]) {
      const result = store.query(query);
      assert.deepEqual(numbers(result.event_records), expected);
      assert.equal(result.current_context_version, version);
      assert.equal(result.last_returned_sequence_number, result.event_records.at(-1)?.sequence_number);
      assert.deepEqual(await store.queryAsync(query), result);
      assert.deepEqual(await collect(store.read(query)), result.event_records);
    }
  });

  it("a read crosses pages, stops at the head it began with, and can be left half done", async () => {
    const store = open();
    store.append(oneTo(3000).map((n) => event("a", n)));
    const [whole, abandoned] = [store.read({}), store.read({})];
    const [first] = await Promise.all([whole.next(), abandoned.next()]);
    store.append([event("late")]);
    assert.deepEqual(numbers([first.value, ...(await collect(whole))]), oneTo(3000));
    await store.close();
    await assert.rejects(collect(abandoned), { code: "CLOSED" });
  });

  it("an index covers old and new events, and is listed", async () => {
    const store = open();
    store.append([event("a", { id: 2n ** 64n }), event("a", { id: 2n ** 64n + 1n })]);
    store.addIndex("id");
    await store.addIndexAsync("a.b");
    store.append([event("a", { id: 2n ** 64n })]);
    assert.deepEqual(store.indexes(), ["a.b", "id"].map((name) => ({ name, remaining: 0n })));
    assert.deepEqual(numbers(store.query(matching({ id: 2n ** 64n })).event_records), [1, 3]);
    assert.throws(() => store.addIndex(""), { code: "INVALID_INPUT" });

    store.append([event("a", { lines: [{ sku: 1, shelf: 2 }] })]);
    store.addIndexOn(["lines.sku"]);
    await store.addIndexOnAsync(["lines.sku", "lines.shelf"]);
    assert.deepEqual(store.indexes().slice(2).map(({ name }) => name), ["lines.shelf + lines.sku", "lines.sku"]);
    assert.deepEqual(numbers(store.query(matching({ lines: [{ sku: 1 }] })).event_records), [4]);
    for (const paths of ["a.b", [], ["a..b"], [1]]) assert.throws(() => store.addIndexOn(paths), { code: "INVALID_INPUT" });
  });

  it("a malformed query is refused, never taken to match everything", async () => {
    const store = open();
    for (const [query, message] of [
      [undefined, /the query must be an object; got undefined/],
      [[], /got array/],
      [{ filter: [] }, /unknown field `filter`/],
      [{ filters: [{ eventTypes: ["a"] }] }, /unknown field `eventTypes`/],
      [{ filters: [{ event_types: "a" }] }, /filters\[0\]\.event_types/],
      [{ min_sequence_number: -1n }, /min_sequence_number/],
      [{ min_sequence_number: 2n ** 64n }, /min_sequence_number/],
      [{ limit: 1.5 }, /limit/],
      [matching({ n: NaN }), /query\.filters\[0\]\.payload_predicates\[0\]\.n is NaN/],
      [matching({ id: undefined }), /payload_predicates\[0\]\.id is undefined/],
    ]) {
      const expected = { code: "INVALID_INPUT", message };
      assert.throws(() => store.query(query), expected);
      assert.throws(() => store.appendIf([event("a")], query), expected);
      assert.throws(() => store.streamTo(query, () => {}), expected);
      await assert.rejects(store.queryAsync(query), expected);
      await assert.rejects(async () => collect(store.read(query)), expected);
      await assert.rejects(store.streamToDurable({ name: "s" }, query, () => {}), expected);
    }
  });
});
