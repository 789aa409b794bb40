// Reads JSON text without rounding an integer.

/** Every integer beyond ±(2^53 − 1) has at least 16 digits. */
const MANY_DIGITS = /\d{16}/;
/** An escape, a quote, or a number: enough to tell the numbers outside strings from the digits inside them. */
const TOKEN = /\\.|"|-?\d[\d.eE+-]*/g;
const WHOLE = /^(-?\d{16,})(\.0+)?$/;

/** As `JSON.parse`, but an integer beyond ±(2^53 − 1) is a bigint. */
export function readJson(text: string): unknown {
  const rounded: unknown = JSON.parse(text);
  if (!MANY_DIGITS.test(text)) return rounded;
  const quoted = quoteBigIntegers(text);
  return quoted === text ? rounded : restore(rounded, JSON.parse(quoted));
}

function quoteBigIntegers(text: string): string {
  let inString = false;
  return text.replace(TOKEN, (token) => {
    if (token === '"') inString = !inString;
    const [, digits, fraction] = (!inString && WHOLE.exec(token)) || [];
    if (digits === undefined) return token;
    const number = Number(digits);
    // With ".0" it was written as a float, and stays one unless that would change its value.
    const fits = fraction ? BigInt(number) === BigInt(digits) : Number.isSafeInteger(number);
    return fits ? token : `"${digits}"`;
  });
}

/** The two differ only where the first has a rounded number and the second has its digits. */
function restore(rounded: unknown, quoted: unknown): unknown {
  if (typeof rounded === "number" && typeof quoted === "string") return BigInt(quoted);
  if (typeof rounded === "object" && rounded !== null) {
    const [members, twins] = [rounded as Record<string, unknown>, quoted as Record<string, unknown>];
    // Each key is an own property already, so assigning to `__proto__` sets plain data too.
    for (const key of Object.keys(members)) members[key] = restore(members[key], twins[key]);
  }
  return rounded;
}
