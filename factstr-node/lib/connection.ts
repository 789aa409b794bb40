// An open store, and the work on it that closing has to wait for.

import { FactstrError } from "./error";
import { addon, unwrap, type Done, type Keys, type NativeStore, type Reply } from "./native";
import { Subscription } from "./subscription";

export type Operation = (store: NativeStore, done: Done) => Reply | null;

export class Connection {
  readonly #store = new addon.NativeStore();
  readonly #subscriptions = new Set<Subscription>();
  readonly #pending = new Set<Promise<unknown>>();
  #closed: Promise<void> | undefined;

  /** With a database name, the location is a PostgreSQL server on which to create that database first. */
  constructor(location: string, keys: Keys, database?: string) {
    unwrap(this.#store.open(location, database, keys));
  }

  /** While the store is closing, only the callbacks in flight may still use it. */
  get store(): NativeStore {
    if (!this.#isInCallback()) this.#requireOpen();
    return this.#store;
  }

  block(operation: Operation): Reply {
    return unwrap(operation(this.store, undefined) as Reply);
  }

  async start(operation: Operation): Promise<Reply> {
    const store = this.store;
    const reply = new Promise<Reply>((done) => operation(store, done));
    this.#pending.add(reply);
    return unwrap(await reply.finally(() => this.#pending.delete(reply)));
  }

  subscribe(name: string | undefined, query: string, callback: (commit: Reply) => unknown): Subscription {
    this.#requireOpen();
    const subscription = new Subscription(this.#store, name, query, callback);
    this.#subscriptions.add(subscription);
    void subscription.finished.then(() => this.#subscriptions.delete(subscription));
    return subscription;
  }

  close(): Promise<void> {
    this.#closed ??= this.#drain();
    // A callback that waited for the closing would be waiting for itself.
    return this.#isInCallback() ? Promise.resolve() : this.#closed;
  }

  /** With nothing to wait for, the store is closed before this returns. */
  async #drain(): Promise<void> {
    if (this.#subscriptions.size + this.#pending.size === 0) {
      unwrap(this.#store.close(undefined) as Reply);
      return;
    }
    for (const subscription of this.#subscriptions) subscription.unsubscribe();
    await Promise.all(Array.from(this.#subscriptions, (subscription) => subscription.finished));
    await Promise.allSettled(this.#pending);
    unwrap(await new Promise<Reply>((done) => this.#store.close(done)));
  }

  #requireOpen(): void {
    if (this.#closed) throw new FactstrError("CLOSED", "the store is closed");
  }

  #isInCallback(): boolean {
    const calling = Subscription.calling();
    return calling !== undefined && this.#subscriptions.has(calling);
  }
}
