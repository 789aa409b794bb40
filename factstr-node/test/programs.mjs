// Runs other programs.

import assert from "node:assert/strict";
import { spawnSync } from "node:child_process";
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { fileURLToPath } from "node:url";

export const packageFolder = fileURLToPath(new URL("..", import.meta.url));
export const tsc = join(packageFolder, "node_modules/typescript/bin/tsc");

const { name, version } = JSON.parse(readFileSync(join(packageFolder, "package.json"), "utf8"));
/** `npm test` packs it first. */
export const tarball = join(packageFolder, `${name}-${version}.tgz`);

export const attempt = (program, parameters, cwd = packageFolder) =>
  spawnSync(program, parameters, { cwd, encoding: "utf8" });

/** The output of a program that must succeed. */
export function run(program, parameters, cwd) {
  const result = attempt(program, parameters, cwd);
  assert.equal(result.status, 0, `${result.error ?? result.signal}\n${result.stdout}\n${result.stderr}`);
  return result;
}

/** Runs a module, which has `factstr` and `event` in scope, until it exits by itself. */
export function script(body) {
  const prelude = `import * as factstr from "factstr-node"; import { event, signal } from "./test/events.mjs";`;
  return run(process.execPath, ["--expose-gc", "--input-type=module", "--eval", prelude + body]);
}
