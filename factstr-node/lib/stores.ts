// The three places where a log can live.

import * as input from "./arguments";
import { Connection } from "./connection";
import { FactstrError } from "./error";
import { FactstrStore } from "./store";
import type { EventShape, PostgresBootstrapOptions, StoreOptions } from "./types";

const MEMORY = "memory:";
const POSTGRES_URL = /^postgres(ql)?:\/\//;

/** A log that lasts as long as this object. */
export class FactstrMemoryStore<E extends EventShape = EventShape> extends FactstrStore<E> {
  constructor(options?: StoreOptions) {
    super(new Connection(MEMORY, input.keys(options)));
  }
}

/** A log in a SQLite file, which other processes on the machine may share. */
export class FactstrSqliteStore<E extends EventShape = EventShape> extends FactstrStore<E> {
  /** Opens the file, and creates it if it is missing. */
  constructor(path: string, options?: StoreOptions) {
    if (input.text(path, "the path") === MEMORY || POSTGRES_URL.test(path)) {
      throw new FactstrError("INVALID_INPUT", "FactstrSqliteStore takes a file's path; use the other store's class");
    }
    super(new Connection(path, input.keys(options)));
  }
}

/** A log in a PostgreSQL database. */
export class FactstrPostgresStore<E extends EventShape = EventShape> extends FactstrStore<E> {
  /** Connects to an existing database, and creates the store in it if that is missing. */
  constructor(url: string, options?: StoreOptions);
  /** @internal */
  constructor(connection: Connection);
  constructor(source: string | Connection, options?: StoreOptions) {
    super(source instanceof Connection ? source : new Connection(postgresUrl(source, "the URL"), input.keys(options)));
  }

  /** Creates the database unless it exists, and opens the store in it. */
  static bootstrap<E extends EventShape = EventShape>(options: PostgresBootstrapOptions): FactstrPostgresStore<E> {
    const { serverUrl, databaseName, masterKey, keyStore } = input.object(options, "the options");
    const keys = input.keys({ masterKey, keyStore });
    const connection = new Connection(postgresUrl(serverUrl, "serverUrl"), keys, input.text(databaseName, "databaseName"));
    return new FactstrPostgresStore(connection);
  }
}

function postgresUrl(value: unknown, name: string): string {
  const url = input.text(value, name);
  if (!POSTGRES_URL.test(url)) throw new FactstrError("INVALID_INPUT", `${name} must start with postgres://`);
  return url;
}
