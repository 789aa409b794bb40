/// <reference lib="es2022" preserve="true" />

export { FactstrError, type ErrorCode } from "./error";
export { FactstrStore } from "./store";
export { FactstrMemoryStore, FactstrPostgresStore, FactstrSqliteStore } from "./stores";
export type * from "./types";
