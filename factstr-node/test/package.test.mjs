import assert from "node:assert/strict";
import { copyFileSync, readdirSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { it } from "node:test";
import { run, tarball, tsc } from "./programs.mjs";
import { newFolder } from "./stores.mjs";

for (const [system, source, compiled] of [["ESM", "main.mts", "main.mjs"], ["CommonJS", "main.cts", "main.cjs"]]) {
  it(`the package installs alone into an empty folder, and a strictly typed ${system} program runs on it`, () => {
    const folder = newFolder();
    writeFileSync(join(folder, "package.json"), "{}");
    run("npm", ["install", "--offline", "--ignore-scripts", "--no-audit", tarball], folder);
    assert.deepEqual(readdirSync(join(folder, "node_modules")).filter((name) => name[0] !== "."), ["factstr-node"]);

    copyFileSync(new URL("consumer.ts", import.meta.url), join(folder, source));
    run(process.execPath, [tsc, "--strict", "--module", "node16", "--target", "es2020", source], folder);
    assert.equal(
      run(process.execPath, [compiled], folder).stdout,
      "1n 2n [ { sku: 'K-1' }, { sku: 'K-1' } ]\n5\n1152921504606846976n\nCLOSED\n2n false 1 1\nINVALID_INPUT\n",
    );
  });
}
