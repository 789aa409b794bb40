import assert from "node:assert/strict";
import { it } from "node:test";
import { event, oneTo, recorder, replay, signal } from "./events.mjs";
import { onEveryStore, onSharedStores } from "./stores.mjs";

onEveryStore(({ open }) => {
  it("a closed store refuses every call, and can be closed again", async () => {
    const store = open();
    const subscription = store.streamAll(() => {});
    const closing = store.close();
    for (const moment of [undefined, closing]) {
      await moment;
      for (const call of [
        () => store.append([event("a")]),
        () => store.appendIfAsync([event("a")], {}),
        () => store.query({}),
        () => store.read({}),
        () => store.indexes(),
        () => store.registerCatalog("{}"),
        () => store.streamAll(() => {}),
        () => store.streamAllDurable({ name: "s" }, () => {}),
      ]) {
        await assert.rejects(async () => call(), { code: "CLOSED" });
      }
    }
    await Promise.all([subscription.ended(), store.close()]);
  });

  it("closing lets the calls in flight finish", async () => {
    const store = open();
    const appends = oneTo(100).map(() => store.appendAsync([event("a")], { idempotencyKey: "k" }));
    const query = store.queryAsync({ limit: 0 });
    await store.close();
    assert.ok((await Promise.all(appends)).every((result) => result.last_sequence_number === 1n));
    assert.deepEqual((await query).event_records, []);
  });

  it("a callback can close the store in the middle of a replay, and wait for that", async () => {
    const store = open();
    oneTo(3).forEach(() => store.append([event("a")]));
    const seen = recorder(async () => {
      await store.queryAsync({});
      await store.close();
    });
    await assert.rejects(store.streamAllDurable({ name: "s" }, seen), { code: "CLOSED" });
    assert.deepEqual(seen.commits, [[1]]);
  });
});

onSharedStores(({ open, newLocation }) => {
  it("closing waits for a pending callback, which can still append, and saves its cursor", async () => {
    const [location, pending] = [newLocation(), signal()];
    const store = open(location);
    const seen = recorder(async () => {
      await pending;
      await store.appendAsync([event("reply")]);
    });
    await store.streamAllDurable({ name: "s" }, seen);
    store.append([event("a")]);
    await seen.until(1);
    const closing = store.close();
    const other = open(location);
    await other.queryAsync({});
    pending.resolve();
    await closing;
    assert.deepEqual(await replay(other, "s"), [[2]]);
  });
});
