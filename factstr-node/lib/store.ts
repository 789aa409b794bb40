import * as input from "./arguments";
import type { Connection, Operation } from "./connection";
import { addon, unwrap, type AppendRequest, type NativeReader } from "./native";
import * as results from "./results";
import type { Subscription } from "./subscription";
import type {
  AppendIfResult,
  AppendOptions,
  AppendResult,
  CatalogOptions,
  ContextVersion,
  DurableStream,
  Erasure,
  EventQuery,
  EventRecord,
  EventShape,
  EventStreamSubscription,
  IndexedField,
  NewEvent,
  QueryResult,
  StreamCallback,
  SubjectId,
} from "./types";

const appending = (request: AppendRequest): Operation => (store, done) => store.append(request, done);
const querying = (query: unknown): Operation => (store, done) => store.query(input.query(query), done);
const indexing = (field: unknown): Operation => (store, done) => store.addIndex(input.text(field, "the field"), done);
const indexingPaths = (paths: unknown): Operation => (store, done) => store.addIndexOn(input.texts(paths, "the paths"), done);
const erasing = (kind: unknown, id: unknown): Operation => (store, done) =>
  store.erase(input.text(kind, "the kind"), input.subjectId(id), done);
const listingHeld = (kind: unknown, id: unknown): Operation => (store, done) =>
  store.heldOn(input.text(kind, "the kind"), input.subjectId(id), done);

/**
 * One append-only log: what the three stores have in common.
 *
 * `E` is the union of its events, such as the exported `DomainEvent`. It is only a type: to have appends checked
 * at run time, register the catalog. A method that ends in `Async` keeps the event loop free; its twin blocks.
 */
export abstract class FactstrStore<E extends EventShape = EventShape> {
  readonly #connection: Connection;

  /** @internal */
  constructor(connection: Connection) {
    this.#connection = connection;
  }

  /** Commits the events together. When it returns, they are durable. */
  append(events: readonly NewEvent<E>[], options?: AppendOptions): AppendResult {
    return results.append(this.#connection.block(appending(input.append(events, options))));
  }

  /** As `append`. Appends commit in the order of their calls, and those that wait together share a transaction. */
  async appendAsync(events: readonly NewEvent<E>[], options?: AppendOptions): Promise<AppendResult> {
    return results.append(await this.#connection.start(appending(input.append(events, options))));
  }

  /** Commits the events only if the query has exactly this context version. Otherwise it returns the conflict. */
  appendIf(
    events: readonly NewEvent<E>[],
    query: EventQuery,
    expectedVersion?: ContextVersion,
    options?: AppendOptions,
  ): AppendIfResult {
    const request = input.append(events, options, input.condition(query, expectedVersion));
    return results.appendIf(this.#connection.block(appending(request)));
  }

  /** As `appendIf`. A conflict resolves the promise; it does not reject it. */
  async appendIfAsync(
    events: readonly NewEvent<E>[],
    query: EventQuery,
    expectedVersion?: ContextVersion,
    options?: AppendOptions,
  ): Promise<AppendIfResult> {
    const request = input.append(events, options, input.condition(query, expectedVersion));
    return results.appendIf(await this.#connection.start(appending(request)));
  }

  /** Reads every matching event into memory, with the context version. For many events, use `read`. */
  query(query: EventQuery): QueryResult<E> {
    return results.query(this.#connection.block(querying(query)));
  }

  /** As `query`. */
  async queryAsync(query: EventQuery): Promise<QueryResult<E>> {
    return results.query(await this.#connection.start(querying(query)));
  }

  /**
   * Iterates over the events that match when the first one is asked for, in bounded memory. An iterator that is
   * left half read holds no lock or connection.
   */
  read(query: EventQuery): AsyncIterableIterator<EventRecord<E>> {
    return this.#pages(new addon.NativeReader(this.#connection.store, input.query(query)));
  }

  /** Calls back once for each future commit, from any process. After a failure it goes on with the next commit. */
  streamAll(callback: StreamCallback<E>): EventStreamSubscription {
    return this.streamTo({}, callback);
  }

  /** As `streamAll`, with only the events that the query's filters match. */
  streamTo(query: EventQuery, callback: StreamCallback<E>): EventStreamSubscription {
    return this.#subscribe(undefined, query, callback).handle();
  }

  /**
   * Replays the commits after the named cursor, resolves when that is done, and goes on live. The cursor only moves
   * past commits that the callback has succeeded on. A failure ends the stream; during the replay, it rejects.
   */
  streamAllDurable(stream: DurableStream, callback: StreamCallback<E>): Promise<EventStreamSubscription> {
    return this.streamToDurable(stream, {}, callback);
  }

  /** As `streamAllDurable`, with only the events that the query's filters match. A name keeps its filters. */
  async streamToDurable(
    stream: DurableStream,
    query: EventQuery,
    callback: StreamCallback<E>,
  ): Promise<EventStreamSubscription> {
    const name = input.text(input.object(stream, "the durable stream")["name"], "the durable stream's name");
    return this.#subscribe(name, query, callback).replayed();
  }

  /** Indexes a top-level payload field, old events included. An index changes speed, never an answer. */
  addIndex(field: string): void {
    this.#connection.block(indexing(field));
  }

  /** As `addIndex`. */
  async addIndexAsync(field: string): Promise<void> {
    await this.#connection.start(indexing(field));
  }

  /** As `addIndex`, for the value at a path such as `lines.product_id`, or for the combination of those at several. */
  addIndexOn(paths: readonly string[]): void {
    this.#connection.block(indexingPaths(paths));
  }

  /** As `addIndexOn`. */
  async addIndexOnAsync(paths: readonly string[]): Promise<void> {
    await this.#connection.start(indexingPaths(paths));
  }

  /** The indexes on payloads, by name. */
  indexes(): IndexedField[] {
    return results.indexes(unwrap(this.#connection.store.indexes()));
  }

  /** Stores a catalog, given as the text of its file. From then on every append from every process must fit it. */
  registerCatalog(catalog: string, options?: CatalogOptions): void {
    const { strict, force } = input.options(options, ["strict", "force"]);
    const text = input.text(catalog, "the catalog's text");
    unwrap(this.#connection.store.registerCatalog(text, input.flag(strict, "strict"), input.flag(force, "force")));
  }

  /** Erases a subject's personal data for good. From then on its values read as `{ $erased: true }`, in every process. */
  erase(kind: string, id: SubjectId): Erasure {
    return results.erasure(this.#connection.block(erasing(kind, id)));
  }

  /** As `erase`. */
  async eraseAsync(kind: string, id: SubjectId): Promise<Erasure> {
    return results.erasure(await this.#connection.start(erasing(kind, id)));
  }

  /** Every event with a subject's id, for an access request. The values of other subjects are `{ $withheld: true }`. */
  heldOn(kind: string, id: SubjectId): EventRecord[] {
    return results.records(this.#connection.block(listingHeld(kind, id)));
  }

  /** As `heldOn`. */
  async heldOnAsync(kind: string, id: SubjectId): Promise<EventRecord[]> {
    return results.records(await this.#connection.start(listingHeld(kind, id)));
  }

  /**
   * Stops the streams, waits for callbacks and calls in flight, and releases files and connections. Later calls fail
   * with `CLOSED`. Inside one of the store's callbacks, it starts the closing and resolves at once.
   */
  close(): Promise<void> {
    return this.#connection.close();
  }

  #subscribe(name: string | undefined, query: EventQuery, callback: StreamCallback<E>): Subscription {
    const handle = input.callback(callback);
    return this.#connection.subscribe(name, input.query(query), (commit) => handle(results.records(commit)));
  }

  async *#pages(reader: NativeReader): AsyncIterableIterator<EventRecord<E>> {
    for (;;) {
      const page = results.records<E>(await this.#connection.start((_, done) => reader.nextPage(done)));
      if (page.length === 0) return;
      yield* page;
    }
  }
}
