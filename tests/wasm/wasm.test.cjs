const assert = require("node:assert/strict");
const { test } = require("node:test");

const wasm = require(process.argv[2]);

test("the bank runs in memory, on the host's clock", async () => {
  const seen = await wasm.run_bank();
  const time = Date.parse(seen.pop());
  assert.deepEqual(seen, ["savings: 5", "savings: 705", "checking: 1305", "rejected: true", "invalid: true", "timed out: true"]);
  assert.ok(Math.abs(time - Date.now()) < 60_000);
});

test("personal data is sealed with the host's random numbers, and erased", async () => {
  const names = (await wasm.run_erasure()).map((payload) => JSON.parse(payload).name);
  assert.deepEqual(names, ["Member 1", { $erased: true }]);
});

test("the memory backend and a batch storage keep the contract", async () => {
  await assert.doesNotReject(wasm.run_conformance());
});
