// Writes a value as JSON text, and refuses whatever would not read back as it was given.

import { FactstrError, type ErrorCode } from "./error";
import { addon } from "./native";

export interface Rules {
  /** The code of a refusal. */
  code: ErrorCode;
  /** How many levels lie around the values that the depth limit is for. */
  envelope?: number;
  /** Whether an undefined property of those values is refused, rather than left out. */
  refuseUndefined?: boolean;
}

const IDENTIFIER = /^[A-Za-z_$][\w$]*$/;

/** `name` is what errors call the value. */
export function writeJson(value: unknown, name: string, rules: Rules): string {
  const writer = new Writer(name, rules);
  writer.value(value);
  return writer.text;
}

/** "Map", "Date" and so on; "Object" for plain objects and instances of ordinary classes. */
export function classOf(value: unknown): string {
  return Object.prototype.toString.call(value).slice("[object ".length, -1);
}

class Writer {
  text = "";
  readonly #path: (string | number)[] = [];
  readonly #ancestors: object[] = [];

  constructor(
    readonly name: string,
    readonly rules: Rules,
  ) {}

  value(given: unknown): void {
    const value = this.#converted(given);
    switch (typeof value) {
      case "string":
        return this.#string(value);
      case "number":
        return this.#number(value);
      case "bigint":
      case "boolean":
        return this.#write(String(value));
      case "object":
        return value === null ? this.#write("null") : this.#container(value);
      case "undefined":
        return this.#refuse("is undefined, which JSON cannot hold");
      default:
        return this.#refuse(`is a ${typeof value}, which JSON cannot hold`);
    }
  }

  #converted(value: unknown): unknown {
    if (typeof value !== "object" || value === null) return value;
    if (!("toJSON" in value) || typeof value.toJSON !== "function") return value;
    const converted: unknown = value.toJSON();
    if (converted === null && classOf(value) === "Date") this.#refuse("is an invalid Date");
    return converted;
  }

  #string(value: string): void {
    this.#reserve(value.length);
    if (!value.isWellFormed()) this.#refuse("has a lone surrogate, which UTF-8 cannot hold");
    this.#write(JSON.stringify(value));
  }

  #number(value: number): void {
    if (!Number.isFinite(value)) this.#refuse(`is ${value}, which JSON cannot hold`);
    // Plain digits would pass a float off as an exact integer, and it would come back as a bigint.
    this.#write(Math.abs(value) > Number.MAX_SAFE_INTEGER ? value.toExponential() : String(value));
  }

  #container(value: object): void {
    if (this.#ancestors.includes(value)) this.#refuse("contains itself");
    if (this.#depth() >= addon.MAX_DEPTH) {
      this.#exceed(`nests deeper than the limit of ${addon.MAX_DEPTH} levels`);
    }
    this.#ancestors.push(value);
    if (Array.isArray(value)) this.#array(value);
    else this.#object(value);
    this.#ancestors.pop();
  }

  #array(items: unknown[]): void {
    this.#write("[");
    for (let index = 0; index < items.length; index++) {
      if (index > 0) this.#write(",");
      this.#path.push(index);
      this.value(items[index]);
      this.#path.pop();
    }
    this.#write("]");
  }

  #object(object: object): void {
    const kind = classOf(object);
    if (kind !== "Object") this.#refuse(`is of the class ${kind}, which JSON cannot hold`);
    if (Object.getOwnPropertySymbols(object).some((key) => Object.prototype.propertyIsEnumerable.call(object, key))) {
      this.#refuse("has a symbol as a key, which JSON cannot hold");
    }
    const keepsUndefined = this.rules.refuseUndefined && this.#depth() >= 0;
    const members = Object.entries(object).filter(([, value]) => value !== undefined || keepsUndefined);
    this.#write("{");
    members.forEach(([key, value], index) => {
      if (index > 0) this.#write(",");
      this.#path.push(key);
      this.#string(key);
      this.#write(":");
      this.value(value);
      this.#path.pop();
    });
    this.#write("}");
  }

  #depth(): number {
    return this.#path.length - (this.rules.envelope ?? 0);
  }

  #write(text: string): void {
    this.#reserve(text.length);
    this.text += text;
  }

  /** The store has the last word on size. This only stops before the text outgrows a string. */
  #reserve(length: number): void {
    if (this.text.length + length > addon.MAX_PAYLOAD_BYTES) {
      this.#exceed(`is longer than the limit of ${addon.MAX_PAYLOAD_BYTES} bytes`);
    }
  }

  #exceed(problem: string): never {
    throw new FactstrError("LIMIT_EXCEEDED", `${this.name} ${problem}`);
  }

  #refuse(problem: string): never {
    const steps = this.#path.map((step) =>
      typeof step === "string" && IDENTIFIER.test(step) ? `.${step}` : `[${JSON.stringify(step)}]`,
    );
    throw new FactstrError(this.rules.code, `${this.name}${steps.join("")} ${problem}`);
  }
}
