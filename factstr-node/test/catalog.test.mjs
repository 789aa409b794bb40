import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import { it } from "node:test";
import { event } from "./events.mjs";
import { onEveryStore, onSharedStores } from "./stores.mjs";

const catalog = readFileSync(new URL("../../examples/bank/catalog.json", import.meta.url), "utf8");
const deposit = (cents) => [event("money-deposited", { account_id: "a-1", cents })];

onEveryStore(({ open }) => {
  it("a registered catalog refuses a wrong payload, and a strict one an unlisted type", async () => {
    const store = open();
    store.registerCatalog(catalog);
    for (const cents of ["5", -1, 1.5, 2n ** 32n]) {
      assert.throws(() => store.append(deposit(cents)), { code: "INVALID_EVENT", message: /cents/ });
      await assert.rejects(store.appendIfAsync(deposit(cents), {}), { code: "INVALID_EVENT", message: /cents/ });
    }
    assert.equal(store.append([...deposit(5), ...deposit(5n), event("unlisted")]).last_sequence_number, 3n);
    store.registerCatalog(catalog, { strict: true });
    assert.throws(() => store.append([event("unlisted")]), { code: "INVALID_EVENT", message: /unlisted/ });
  });

  it("a catalog that breaks the registered one needs force, and a malformed one is refused", () => {
    const [store, renamed] = [open(), catalog.replaceAll('"cents"', '"amount"')];
    store.registerCatalog(catalog);
    assert.throws(() => store.registerCatalog(renamed), { code: "BREAKING_CHANGE" });
    store.registerCatalog(renamed, { force: true });
    assert.throws(() => store.append(deposit(5)), { code: "INVALID_EVENT", message: /amount/ });
    for (const [text, options] of [["{"], [JSON.parse(catalog)], [catalog, { strict: "yes" }]]) {
      assert.throws(() => store.registerCatalog(text, options), { code: "INVALID_INPUT" });
    }
  });
});

onSharedStores(({ open, newLocation }) => {
  it("a catalog that another connection registers applies at once", () => {
    const location = newLocation();
    const store = open(location);
    store.append(deposit("5"));
    open(location).registerCatalog(catalog);
    assert.throws(() => store.append(deposit("5")), { code: "INVALID_EVENT" });
  });
});
