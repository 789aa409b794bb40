import assert from "node:assert/strict";
import { once } from "node:events";
import { it } from "node:test";
import { Worker } from "node:worker_threads";
import { event, numbers, oneTo, replay } from "./events.mjs";
import { attempt, packageFolder, run, script } from "./programs.mjs";
import { onEveryStore, onSharedStores } from "./stores.mjs";

function worker(body) {
  const prelude = `const factstr = require(${JSON.stringify(packageFolder)});
    const { parentPort } = require("node:worker_threads");
    const events = [{ event_type: "a", payload: {} }];`;
  return new Worker(prelude + body, { eval: true });
}

onEveryStore(({ opening }) => {
  it("a script that never closes its store exits once its appends are done", () => {
    const { stdout } = script(`
      const store = ${opening()};
      store.append([event("a")]);
      await store.read({}).next();
      store.appendAsync([event("a")]).then((result) => console.log(result.last_sequence_number));`);
    assert.equal(stdout, "2n\n");
  });

  it("a subscription keeps the process alive until it is unsubscribed", () => {
    // The timer is unreferenced, so it only fires if something else keeps the event loop going.
    const { stdout } = script(`
      const store = ${opening()};
      const subscription = store.streamAll(([record]) => {
        console.log(record.event_type);
        subscription.unsubscribe();
      });
      setTimeout(() => store.append([event("late")]), 50).unref();`);
    assert.equal(stdout, "late\n");
  });

  it("a callback that never settles does not hold up the exit after unsubscribe", () => {
    const { stdout } = script(`
      const store = ${opening()};
      const subscription = await store.streamAllDurable({ name: "s" }, () => {
        console.log("pending");
        setImmediate(subscription.unsubscribe);
        return signal();
      });
      store.append([event("a")]);`);
    assert.equal(stdout, "pending\n");
  });

  it("a failing callback neither crashes the process nor keeps it alive", () => {
    const { stderr } = script(`
      const store = ${opening()};
      await store.streamAllDurable({ name: "s" }, async () => { throw new Error("no luck"); });
      store.append([event("a")]);`);
    assert.match(stderr, /\[HANDLER\] FactstrWarning: the stream "s" has stopped: .*event 1.*no luck/);
  });

  it("a store that is collected finishes its appends first", () => {
    const { stdout } = script(`
      const append = () => ${opening()}.appendAsync([event("a")]);
      for (let round = 0; round < 10; round++) {
        const appended = append();
        gc();
        process.stdout.write(String((await appended).committed_count));
      }`);
    assert.equal(stdout, "1".repeat(10));
  });

  it("process.exit ends a busy script with its own status", () => {
    const body = `const factstr = require("factstr-node"), store = ${opening()};
      store.streamAllDurable({ name: "s" }, () => process.exit(7));
      for (let n = 0; n < 5000; n++) store.appendAsync([{ event_type: "a", payload: n }]);`;
    assert.equal(attempt(process.execPath, ["--eval", body]).status, 7);
  });
});

onSharedStores(({ open, opening, newLocation }) => {
  it("the cursor of a callback that outlasts unsubscribe is saved before the script exits", async () => {
    const location = newLocation();
    script(`
      const store = ${opening(location)};
      const subscription = await store.streamAllDurable({ name: "s" }, async () => {
        subscription.unsubscribe();
        await new Promise((resolve) => setTimeout(resolve, 20));
      });
      store.append([event("a")]);
      store.append([event("a")]);`);
    assert.deepEqual(await replay(open(location), "s"), [[2]]);
  });

  it("a stream goes on when nothing else refers to it or its store", () => {
    const location = newLocation();
    const { stdout } = script(`
      const subscribe = () => void ${opening(location)}.streamAll(([record]) => {
        console.log(record.event_type);
        process.exit();
      });
      subscribe();
      for (let round = 0; round < 3; round++) await new Promise(setImmediate).then(() => gc());
      ${opening(location)}.append([event("late")]);`);
    assert.equal(stdout, "late\n");
  });

  it("worker threads write to one log, and exit by themselves", async () => {
    const location = newLocation();
    const body = `const store = ${opening(location)}; for (let n = 0; n < 25; n++) store.appendAsync(events);`;
    assert.deepEqual(await Promise.all(oneTo(4).map(() => once(worker(body), "exit"))), [[0], [0], [0], [0]]);
    assert.deepEqual(numbers(open(location).query({}).event_records), oneTo(100));
  });

  it("a worker that is terminated during a delivery leaves that commit to come again", async () => {
    const location = newLocation();
    const store = open(location);
    store.append([event("a")]);
    for (const _ of oneTo(5)) {
      const busy = worker(`
        const store = ${opening(location)};
        store.streamAll(() => {});
        store.streamAllDurable({ name: "s" }, () => new Promise(() => {
          for (let n = 0; n < 200; n++) store.appendAsync(events);
          parentPort.postMessage("delivering");
        }));`);
      await once(busy, "message");
      await busy.terminate();
    }
    assert.deepEqual((await replay(store, "s"))[0], [1]);
  });
});

it("the addon outlives the only worker that has used it", () => {
  const body = `const { FactstrMemoryStore } = require(${JSON.stringify(packageFolder)});
    new FactstrMemoryStore().append([{ event_type: "a", payload: {} }]);`;
  const program = `const { Worker } = require("node:worker_threads");
    const work = (then) => new Worker(${JSON.stringify(body)}, { eval: true }).on("exit", () => setTimeout(then, 200));
    work(() => work(() => console.log("alive")));`;
  assert.equal(run(process.execPath, ["--eval", program]).stdout, "alive\n");
});
