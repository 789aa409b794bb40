// Runs a stream's callback on the commits that the addon delivers, one at a time.

import { AsyncLocalStorage } from "node:async_hooks";
import { clearInterval, setInterval } from "node:timers";
import { inspect } from "node:util";
import { FactstrError } from "./error";
import { addon, unwrap, type Message, type NativeStore, type Reply } from "./native";
import type { EventStreamSubscription } from "./types";

interface Delivery {
  subscription: Subscription;
}

/** Follows a callback through its awaits. */
const deliveries = new AsyncLocalStorage<Delivery>();
/** The durable streams of this thread that are stopping, on any store. */
const stopping = new Set<Subscription>();

const LONGEST_INTERVAL = 2 ** 31 - 1;

export class Subscription {
  /** Resolves when the stream has ended, with the failure that ended it. */
  readonly finished: Promise<FactstrError | undefined>;
  readonly #live: Promise<undefined>;
  readonly #native = new addon.NativeStream();
  readonly #name: string | undefined;
  readonly #callback: (commit: Reply) => unknown;
  readonly #keepAlive: NodeJS.Timeout;
  #finish!: (failure: FactstrError | undefined) => void;
  #goLive!: (nothing: undefined) => void;
  #state: "running" | "stopping" | "ended" = "running";
  #inFlight: Delivery | undefined;
  #thrown: ErrorOptions | undefined;
  /** Whether a caller will learn of a failure that ends the stream. */
  #isAwaited = false;

  /** The subscription whose pending callback the caller is part of. */
  static calling(): Subscription | undefined {
    const delivery = deliveries.getStore();
    return delivery && delivery.subscription.#inFlight === delivery ? delivery.subscription : undefined;
  }

  constructor(store: NativeStore, name: string | undefined, query: string, callback: (commit: Reply) => unknown) {
    this.#name = name;
    this.#callback = callback;
    this.finished = new Promise((resolve) => (this.#finish = resolve));
    this.#live = new Promise((resolve) => (this.#goLive = resolve));
    const start = () => this.#native.start(store, name, query, (message) => this.#receive(message));
    // Taking a name over from a stream that is just saving its cursor would repeat what that one has handled.
    const saving = [...stopping].filter((other) => other.#name === name && !other.#inFlight);
    if (saving.length === 0) {
      unwrap(start());
    } else {
      void Promise.all(saving.map((other) => other.finished)).then(() => {
        const reply = start();
        if (reply.failure) this.#end(reply);
      });
    }
    this.#keepAlive = setInterval(() => {}, LONGEST_INTERVAL);
  }

  /** What callers get. */
  handle(): EventStreamSubscription {
    const lastError = () => this.#error(this.#native.lastError());
    return {
      unsubscribe: () => this.unsubscribe(),
      ended: () => this.#ended(),
      get lastError() {
        return lastError();
      },
    };
  }

  /** The handle, once the replay is done. */
  async replayed(): Promise<EventStreamSubscription> {
    this.#isAwaited = true;
    const failure = await Promise.race([this.#live, this.finished]);
    if (failure) throw failure;
    this.#isAwaited = false;
    return this.handle();
  }

  unsubscribe(): void {
    if (this.#state === "ended") return;
    this.#state = "stopping";
    this.#native.unsubscribe();
    if (this.#name !== undefined) stopping.add(this);
    // From here a pending callback's own work keeps the process alive. One that can never settle does not.
    if (this.#inFlight) this.#keepAlive.unref();
  }

  async #ended(): Promise<void> {
    if (Subscription.calling() === this) return;
    this.#isAwaited = true;
    const failure = await this.finished;
    if (failure) throw failure;
  }

  #receive({ kind, reply }: Message): void {
    switch (kind) {
      case "commit":
        return this.#state === "running" ? void this.#deliver(reply) : this.#native.decline();
      case "live":
        // During the replay, the addon had no subscription to stop yet.
        if (this.#state === "stopping") this.#native.unsubscribe();
        return this.#goLive(undefined);
      case "ended":
        return this.#end(reply);
    }
  }

  async #deliver(commit: Reply): Promise<void> {
    this.#inFlight = { subscription: this };
    try {
      const result = await deliveries.run(this.#inFlight, this.#callback, unwrap(commit));
      if (result === false) this.#fail("it returned false", undefined);
      else this.#native.succeed();
    } catch (cause) {
      this.#fail(describe(cause), { cause });
    }
    this.#inFlight = undefined;
    this.#keepAlive.ref();
  }

  #fail(reason: string, thrown: ErrorOptions | undefined): void {
    this.#thrown = thrown;
    // The failure ends a durable stream. Saying so now frees its name for a caller who resumes it at once.
    if (this.#name !== undefined) this.unsubscribe();
    else warn("HANDLER", `a stream's callback failed, and the stream goes on: ${reason}`);
    this.#native.fail(reason);
  }

  #end(reply: Reply): void {
    this.#state = "ended";
    stopping.delete(this);
    clearInterval(this.#keepAlive);
    const failure = this.#error(reply);
    if (failure && !this.#isAwaited) {
      const stream = this.#name === undefined ? "a stream" : `the stream ${JSON.stringify(this.#name)}`;
      warn(failure.code, `${stream} has stopped: ${failure.message}`);
    }
    this.#finish(failure);
  }

  #error({ failure }: Reply): FactstrError | undefined {
    return failure && new FactstrError(failure.code, failure.message, failure.code === "HANDLER" ? this.#thrown : {});
  }
}

function warn(code: string, message: string): void {
  process.emitWarning(message, { type: "FactstrWarning", code });
}

/** Anything can be thrown, even a value that throws when it is looked at. */
function describe(thrown: unknown): string {
  try {
    return thrown instanceof Error ? String(thrown) : inspect(thrown);
  } catch {
    return "it threw a value that cannot be shown";
  }
}
