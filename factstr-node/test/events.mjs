// Events to append, and ways to wait for them that need no clock.

export const event = (event_type, payload = {}) => ({ event_type, payload });
export const ofType = (...event_types) => ({ filters: [{ event_types }] });
export const matching = (...payload_predicates) => ({ filters: [{ payload_predicates }] });
export const numbers = (records) => records.map((record) => Number(record.sequence_number));
export const oneTo = (count) => Array.from({ length: count }, (_, index) => index + 1);

/** A promise with its own `resolve`. */
export function signal() {
  let resolve;
  return Object.assign(new Promise((given) => (resolve = given)), { resolve });
}

/** A callback that notes each commit's sequence numbers, then does what `act` does. */
export function recorder(act = () => {}) {
  let changed = signal();
  const commits = [];
  const callback = (records) => {
    commits.push(numbers(records));
    changed.resolve();
    return act(records);
  };
  const until = async (count) => {
    while (commits.length < count) await (changed = signal());
    return commits;
  };
  return Object.assign(callback, { commits, until });
}

/** The commits that a durable stream gets when it is resumed. */
export async function replay(store, name) {
  const seen = recorder();
  const subscription = await store.streamAllDurable({ name }, seen);
  subscription.unsubscribe();
  await subscription.ended();
  return seen.commits;
}
