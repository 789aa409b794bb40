// Runs a file of query cases on every store: `npm run test:cases -- FILE`.
//
// The file has `events` to append, and `cases`: each a `query` with the `sequence_numbers`,
// `last_returned_sequence_number` and `current_context_version` that it must give.

import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import { resolve } from "node:path";
import { it } from "node:test";
import { readJson } from "../dist/read-json.js";
import { numbers } from "./events.mjs";
import { onEveryStore } from "./stores.mjs";

const [path] = process.argv.slice(2);
if (!path) throw new Error("name the file of cases: npm run test:cases -- FILE");
const { events, cases } = readJson(readFileSync(resolve(process.env.INIT_CWD ?? ".", path), "utf8"));
assert.ok(cases.length > 0, `${path} has no cases`);

const fields = new Set(events.flatMap(({ payload }) => Object.keys(payload ?? {})));
const version = (number) => (number === null ? undefined : BigInt(number));

onEveryStore(({ open }) => {
  for (const [how, indexed] of [["without", []], ["with", [...fields]]]) {
    it(`all ${cases.length} cases give their answers ${how} indexed fields`, () => {
      const store = open();
      // One half is backfilled, and the other indexed as it is written.
      const half = Math.ceil(events.length / 2);
      store.append(events.slice(0, half));
      indexed.forEach((field) => store.addIndex(field));
      events.slice(half).forEach((event) => store.append([event]));

      for (const [index, expected] of cases.entries()) {
        const { event_records, last_returned_sequence_number, current_context_version } = store.query(expected.query);
        const place = `cases[${index}]`;
        assert.deepEqual(numbers(event_records), expected.sequence_numbers, place);
        assert.equal(last_returned_sequence_number, version(expected.last_returned_sequence_number), place);
        assert.equal(current_context_version, version(expected.current_context_version), place);
        const payloads = expected.sequence_numbers.map((number) => events[number - 1].payload);
        assert.deepEqual(event_records.map((record) => record.payload), payloads, place);
        const { conflict } = store.appendIf([events[0]], expected.query, 0n);
        assert.equal(conflict.actual_context_version, current_context_version, place);
      }
    });
  }
});
