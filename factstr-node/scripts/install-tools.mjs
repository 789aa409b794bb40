// Installs the pinned compiler if it is missing, so that a clean checkout needs no `npm install` first.

import { execSync } from "node:child_process";
import { existsSync } from "node:fs";
import { join } from "node:path";
import { fileURLToPath } from "node:url";

export const packageFolder = fileURLToPath(new URL("..", import.meta.url));
export const tsc = join(packageFolder, "node_modules", "typescript", "bin", "tsc");

if (!existsSync(tsc)) {
  // The flags undo settings that the calling npm passes down. Its standard output is kept for its own result.
  const command = "npm ci --include=dev --dry-run=false --json=false --no-audit --no-fund";
  execSync(command, { cwd: packageFolder, stdio: ["ignore", 2, 2] });
}
