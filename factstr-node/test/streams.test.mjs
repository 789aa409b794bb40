import assert from "node:assert/strict";
import { once } from "node:events";
import { it } from "node:test";
import { event, ofType, oneTo, recorder, replay, signal } from "./events.mjs";
import { onEveryStore, onSharedStores } from "./stores.mjs";

// Some callbacks fail on purpose, and their warnings would read as test failures.
process.removeAllListeners("warning");

const problem = new Error("no luck");
const FAILURES = [
  ["throwing", () => assert.fail(problem), problem],
  ["returning false", () => false, undefined],
  ["rejecting", () => Promise.reject(problem), problem],
  ["resolving to false", async () => false, undefined],
];
const failingAt = (number, fail) => recorder(([record]) => (record.sequence_number === number ? fail() : undefined));
const appendThree = (store) => oneTo(3).forEach(() => store.append([event("a")]));

onEveryStore(({ open }) => {
  it("a live stream gets each future commit as one call, with only the matching records", async () => {
    const [store, all, some] = [open(), recorder(), recorder()];
    store.append([event("a")]);
    store.streamAll(all);
    store.streamTo(ofType("a"), some);
    store.append([event("a"), event("b"), event("a")]);
    store.append([event("b")]);
    store.append([event("a")]);
    assert.deepEqual(await all.until(3), [[2, 3, 4], [5], [6]]);
    assert.deepEqual(await some.until(2), [[2, 4], [6]]);
  });

  it("a stream's records equal those of a query", async () => {
    const [store, delivered] = [open(), signal()];
    store.streamAll(delivered.resolve);
    store.append([{ ...event("a", { big: 2n ** 100n }), metadata: { user: "u-1" } }]);
    assert.deepEqual(await delivered, store.query({}).event_records);
  });

  it("a durable stream replays before it resolves, goes on live, and resumes after its cursor", async () => {
    const [store, seen] = [open(), recorder()];
    store.append([event("a"), event("b"), event("a")]);
    const subscription = await store.streamToDurable({ name: "s" }, ofType("a"), seen);
    assert.deepEqual(seen.commits, [[1, 3]]);
    store.append([event("a")]);
    await seen.until(2);
    subscription.unsubscribe();
    store.append([event("a")]);
    await store.streamToDurable({ name: "s" }, ofType("a"), seen);
    assert.deepEqual(seen.commits, [[1, 3], [4], [5]]);
  });

  for (const [how, fail, cause] of FAILURES) {
    const isTheFailure = (error) => error.code === "HANDLER" && error.cause === cause && /event 2/.test(error.message);

    it(`${how} in a replay rejects it, and the commit comes again`, async () => {
      const store = open();
      appendThree(store);
      await assert.rejects(store.streamAllDurable({ name: "s" }, failingAt(2n, fail)), isTheFailure);
      assert.deepEqual(await replay(store, "s"), [[2], [3]]);
    });

    it(`${how} ends a durable stream, and the commit comes again`, async () => {
      const store = open();
      const subscription = await store.streamAllDurable({ name: "s" }, failingAt(2n, fail));
      appendThree(store);
      await assert.rejects(subscription.ended(), isTheFailure);
      assert.deepEqual(await replay(store, "s"), [[2], [3]]);
    });

    it(`${how} is reported by a live stream, which goes on`, async () => {
      const [store, seen, warned] = [open(), failingAt(2n, fail), once(process, "warning")];
      const subscription = store.streamAll(seen);
      assert.equal(subscription.lastError, undefined);
      appendThree(store);
      assert.deepEqual(await seen.until(3), [[1], [2], [3]]);
      assert.ok(isTheFailure(subscription.lastError));
      assert.equal((await warned)[0].code, "HANDLER");
    });
  }

  it("a durable stream that fails with nobody waiting gives a warning", async () => {
    const [store, warned] = [open(), once(process, "warning")];
    await store.streamAllDurable({ name: "mailer" }, () => Promise.reject(Object.create(null)));
    store.append([event("a")]);
    assert.match((await warned)[0].message, /the stream "mailer" has stopped/);
  });

  it("no callback starts after unsubscribe, and what it did not get is no failure and is not lost", async () => {
    const [store, seen] = [open(), recorder()];
    const subscriptions = [store.streamAll(seen), await store.streamAllDurable({ name: "s" }, seen)];
    // These block, so the first delivery is waiting for the event loop by the end.
    oneTo(50).forEach(() => store.append([event("a")]));
    subscriptions.forEach((subscription) => subscription.unsubscribe());
    await Promise.all(subscriptions.map((subscription) => subscription.ended()));
    assert.deepEqual(seen.commits, []);
    assert.deepEqual(subscriptions.map((subscription) => subscription.lastError), [undefined, undefined]);
    assert.deepEqual((await replay(store, "s")).flat(), oneTo(50));
  });

  for (const [verdict, again] of [[true, [[2], [3]]], [false, [[1], [2], [3]]]]) {
    it(`a callback pending at unsubscribe stays in flight, and its ${verdict} counts`, async () => {
      const [store, pending] = [open(), signal()];
      const seen = recorder(() => pending);
      const subscription = await store.streamAllDurable({ name: "s" }, seen);
      appendThree(store);
      await seen.until(1);
      subscription.unsubscribe();
      const resumed = replay(store, "s");
      await store.queryAsync({});
      pending.resolve(verdict);
      assert.deepEqual(await resumed, again);
      assert.deepEqual(seen.commits, [[1]]);
    });
  }

  it("a callback can append and query, blocking or not, during the replay and after it", async () => {
    const store = open();
    const seen = recorder(async ([{ payload }]) => {
      assert.equal(store.query({}).event_records.length, payload);
      if (payload < 6) await store[payload % 2 ? "append" : "appendAsync"]([event("a", payload + 1)]);
    });
    store.append([event("a", 1)]);
    await store.streamAllDurable({ name: "s" }, seen);
    assert.deepEqual((await seen.until(6)).flat(), oneTo(6));
  });

  it("a callback can unsubscribe and wait for the end, and its commit counts", async () => {
    const store = open();
    const subscription = await store.streamAllDurable({ name: "s" }, async () => {
      subscription.unsubscribe();
      await subscription.ended();
    });
    appendThree(store);
    await subscription.ended();
    assert.deepEqual(await replay(store, "s"), [[2], [3]]);
  });

  it("a name runs once at a time, keeps its filters, and must be a string", async () => {
    const [store, seen] = [open(), recorder()];
    const subscription = await store.streamAllDurable({ name: "s" }, seen);
    await assert.rejects(store.streamAllDurable({ name: "s" }, seen), { code: "INVALID_INPUT", message: /running/ });
    subscription.unsubscribe();
    await assert.rejects(store.streamToDurable({ name: "s" }, ofType("a"), seen), { code: "DEFINITION" });
    for (const stream of ["s", {}, { name: "" }]) {
      await assert.rejects(store.streamAllDurable(stream, seen), { code: "INVALID_INPUT" });
    }
    assert.throws(() => store.streamAll(), { code: "INVALID_INPUT", message: /the callback must be a function/ });
  });
});

onSharedStores(({ open, newLocation }) => {
  it("a stream that moves between connections under a live writer gets each event once, in order", async () => {
    const location = newLocation();
    const [writer, readers, seen] = [open(location), [open(location), open(location)], recorder()];
    const writing = (async () => {
      for (const n of oneTo(300)) await writer.appendAsync([event("a", n)]);
    })();
    for (const turn of oneTo(30)) {
      const subscription = await readers[turn % 2].streamAllDurable({ name: "s" }, seen);
      await seen.until(turn * 10);
      await new Promise(setImmediate);
      subscription.unsubscribe();
    }
    await writing;
    assert.deepEqual(seen.commits.flat(), oneTo(300));
  });
});
