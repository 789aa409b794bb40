import assert from "node:assert/strict";
import { cpSync, readFileSync, symlinkSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { before, it } from "node:test";
import { attempt, packageFolder, run, tsc } from "./programs.mjs";
import { newFolder, onSharedStores } from "./stores.mjs";

const example = join(packageFolder, "../examples/node-bank");

let output;
before(() => {
  output = run(join(example, "run"), []).stdout;
});

function assertInterestWasLoaded(printed) {
  assert.match(printed, /^node: +event \d+: savings gets 2500 cents$/m);
  assert.match(printed, /^rust: +at the start: checking 6000 cents, savings 2525 cents$/m);
}

it("the example's one command has Node follow the Rust bank, and Rust load Node's event", () => {
  assertInterestWasLoaded(output);
});

onSharedStores(({ open, newLocation }) => {
  it("the example leaves a log whose catalog refuses a wrong payload from Node", () => {
    const location = newLocation();
    assertInterestWasLoaded(run(join(example, "run"), [location]).stdout);
    const wrong = { event_type: "money-deposited", payload: { account_id: "savings", cents: "25" } };
    assert.throws(() => open(location).append([wrong]), { code: "INVALID_EVENT", message: /cents/ });
  });
});

it("a wrong payload in the example fails tsc", () => {
  const copy = newFolder();
  for (const name of ["package.json", "tsconfig.json", "generated"]) {
    cpSync(join(example, name), join(copy, name), { recursive: true });
  }
  symlinkSync(join(example, "node_modules"), join(copy, "node_modules"));
  const compile = (source) => {
    writeFileSync(join(copy, "main.ts"), source);
    return attempt(process.execPath, [tsc, "--noEmit"], copy);
  };
  const source = readFileSync(join(example, "main.ts"), "utf8");
  assert.equal(compile(source).status, 0);
  assert.match(compile(source.replace("cents: interest", "cents: String(interest)")).stdout, /'string' is not assignable/);
});
