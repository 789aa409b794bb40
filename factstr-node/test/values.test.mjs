import assert from "node:assert/strict";
import { it } from "node:test";
import { readJson } from "../dist/read-json.js";
import { event, matching, numbers, oneTo } from "./events.mjs";
import { onEveryStore } from "./stores.mjs";

const nested = (depth) => oneTo(depth).reduce((inner) => [inner], 1);

function roundTrip(store, payload) {
  store.append([event("a", payload)]);
  return store.query({ backwards: true, limit: 1 }).event_records[0].payload;
}

it("numbers that other writers spell differently are read without rounding an integer", () => {
  const text = "[9007199254740992.0, 9007199254740993.0, 2.5e16, -0.0, 0.12345678901234567, 1e-1234567890123456]";
  assert.deepEqual(readJson(text), [2 ** 53, 2n ** 53n + 1n, 2.5e16, -0, 0.12345678901234567, 0]);
});

onEveryStore(({ open }) => {
  it("payloads read back exactly", () => {
    const store = open();
    for (const payload of [
      null,
      true,
      "",
      2n ** 128n - 1n,
      [2n ** 53n, 2n ** 53n + 1n, -(2n ** 53n), 2n ** 64n - 1n, -(2n ** 127n), 2 ** 53 - 1, 1 - 2 ** 53],
      [2 ** 53, 2.5e16, -1e20, 1e21, 0.1 + 0.2, Number.MAX_VALUE, Number.MIN_VALUE],
      { "nul\0key": "nul\0value", 'x"y': "'%_\\", "😀": "\u2028" },
      { "12345678901234567890": '\\"12345678901234567890\\', quote: '"', after: 12345678901234567890n },
      nested(100),
    ]) {
      assert.deepEqual(roundTrip(store, payload), payload);
    }
  });

  it("floats of every magnitude read back as the same number", () => {
    const floats = oneTo(2000).map((n) => Math.sin(n) * 2 ** (n - 1000));
    assert.deepEqual(roundTrip(open(), floats), floats);
  });

  it("a __proto__ key stays plain data", () => {
    const store = open();
    for (const value of [{ polluted: 2n ** 70n }, 2n ** 70n, { polluted: true }]) {
      const payload = roundTrip(store, { ["__proto__"]: value });
      assert.deepEqual(Object.entries(payload), [["__proto__", value]]);
      assert.equal(Object.getPrototypeOf(payload), Object.prototype);
    }
    assert.equal({}.polluted, undefined);
  });

  it("the documented conversions are the only ones", () => {
    class Point {
      x = 1;
    }
    const shared = { n: 1 };
    const payload = { gone: undefined, zero: -0, small: 5n, at: new Date(0), own: { toJSON: () => 7 } };
    assert.deepEqual(roundTrip(open(), { ...payload, point: new Point(), twice: [shared, shared] }), {
      zero: 0,
      small: 5,
      at: "1970-01-01T00:00:00.000Z",
      own: 7,
      point: { x: 1 },
      twice: [{ n: 1 }, { n: 1 }],
    });
  });

  it("what JSON would change is refused with its path", () => {
    const [store, cycle] = [open(), {}];
    cycle.self = cycle;
    for (const [value, problem] of [
      [NaN, " is NaN"],
      [-Infinity, " is -Infinity"],
      [[1, undefined], "[1] is undefined"],
      [new Array(2), "[0] is undefined"],
      [() => {}, " is a function"],
      [Symbol("s"), " is a symbol"],
      [{ [Symbol("s")]: 1 }, " has a symbol as a key"],
      [new Map([[1, 2]]), " is of the class Map"],
      [new Set([1]), " is of the class Set"],
      [new Uint8Array(1), " is of the class Uint8Array"],
      [Promise.resolve(), " is of the class Promise"],
      [new Date(NaN), " is an invalid Date"],
      [{ toJSON: () => NaN }, " is NaN"],
      [cycle, ".self contains itself"],
      ["\ud800", " has a lone surrogate"],
      [{ "\udc00": 1 }, '["\\udc00"] has a lone surrogate'],
    ]) {
      for (const field of ["payload", "metadata"]) {
        assert.throws(
          () => store.append([event("fine"), { ...event("a"), [field]: { "a.b": [value] } }]),
          (error) => error.code === "INVALID_EVENT" && error.message.startsWith(`events[1].${field}["a.b"][0]${problem}`),
        );
      }
    }
    assert.deepEqual(store.query({}).event_records, []);
  });

  it("a predicate tells neighbouring big integers apart", () => {
    const store = open();
    const ids = [2n ** 53n, 2n ** 53n + 1n, 2n ** 128n - 2n, 2n ** 128n - 1n];
    store.append(ids.map((id) => event("a", { id })));
    assert.deepEqual(ids.map((id) => numbers(store.query(matching({ id })).event_records)), [[1], [2], [3], [4]]);
  });

  it("metadata holds integers of any size exactly", () => {
    const [store, metadata] = [open(), { high: 2n ** 128n - 1n, low: -(2n ** 63n) - 1n, float: 1e19, nul: "\0" }];
    store.append([{ ...event("a"), metadata }]);
    assert.deepEqual(store.query({}).event_records[0].metadata, metadata);
  });

  it("values past the limits give the limit error", () => {
    const store = open();
    const doubled = oneTo(60).reduce((inner) => [inner, inner], "x".repeat(1000));
    for (const payload of [nested(101), nested(100_000), "é".repeat(9 << 20), doubled]) {
      assert.throws(() => store.append([event("a", payload)]), { code: "LIMIT_EXCEEDED", message: /payload/ });
    }
    assert.throws(() => store.query(matching(nested(101))), { code: "LIMIT_EXCEEDED" });
    store.append([event("a", nested(100))]);
    assert.deepEqual(numbers(store.query(matching(nested(100))).event_records), [1]);
  });
});
