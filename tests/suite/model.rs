//! Random histories, on a store and on a list that does everything the slow and obvious way.

use proptest::{
    collection::vec, option, prelude::*, sample::select, strategy::ValueTree, test_runner::TestRunner,
};

use crate::stores::*;

on_every_store![the_store_agrees_with_a_naive_model];

const FIELDS: [&str; 3] = ["a", "b", "a.b"];
const TYPES: [&str; 3] = ["x", "y", "z"];

type Filter = (Option<Vec<&'static str>>, Option<Vec<Value>>);
type Stored = (&'static str, Value);
/// A query, and by how much the expected version is off.
type Condition = (Vec<Filter>, i64);

#[derive(Debug, Clone)]
enum Step {
    /// Appends at once, each with its conditions.
    Append(Vec<(Vec<Stored>, Vec<Condition>)>),
    Query {
        filters: Vec<Filter>,
        after: Option<u64>,
        through: Option<u64>,
        backwards: bool,
        limit: Option<u64>,
    },
    Index(&'static str),
}

fn value() -> impl Strategy<Value = Value> {
    let scalar =
        select(vec![json!(null), json!(true), json!(1), json!(1.0), json!(2), json!("1"), json!("s")]);
    scalar.prop_recursive(2, 4, 2, |inner| {
        prop_oneof![vec(inner.clone(), 0..3).prop_map(Value::from), object(inner)]
    })
}

fn object(member: impl Strategy<Value = Value>) -> impl Strategy<Value = Value> {
    vec((select(&FIELDS[..]), member), 0..3).prop_map(Value::from_iter)
}

fn step() -> impl Strategy<Value = Step> {
    let payload = || prop_oneof![9 => object(value()), 1 => value()];
    let filters = || {
        vec((option::of(vec(select(&TYPES[..]), 0..3)), option::weighted(0.8, vec(payload(), 0..3))), 0..3)
    };
    let append =
        (vec((select(&TYPES[..]), payload()), 1..4), vec((filters(), select(vec![0, 0, 0, 0, -1, 1])), 0..3));
    let bound = || option::weighted(0.3, 0..40_u64);
    prop_oneof![
        5 => vec(append, 1..4).prop_map(Step::Append),
        5 => (filters(), bound(), bound(), any::<bool>(), option::weighted(0.3, 0..4_u64))
            .prop_map(|(filters, after, through, backwards, limit)| Step::Query { filters, after, through, backwards, limit }),
        1 => select(&FIELDS[..]).prop_map(Step::Index),
    ]
}

fn contains(value: &Value, pattern: &Value) -> bool {
    match (value, pattern) {
        (Value::Object(members), Value::Object(wanted)) => {
            wanted.iter().all(|(key, part)| members.get(key).is_some_and(|member| contains(member, part)))
        }
        (Value::Array(items), Value::Array(wanted)) => {
            wanted.iter().all(|part| items.iter().any(|item| contains(item, part)))
        }
        (Value::Number(left), Value::Number(right)) => left.as_f64() == right.as_f64(),
        _ => value == pattern,
    }
}

fn matching(log: &[Stored], filters: &[Filter]) -> Vec<u64> {
    let accepts = |(name, payload): &Stored, (types, predicates): &Filter| {
        types.as_ref().is_none_or(|types| types.contains(name))
            && predicates.as_ref().is_none_or(|list| list.iter().any(|pattern| contains(payload, pattern)))
    };
    (1..)
        .zip(log)
        .filter(|(_, event)| filters.is_empty() || filters.iter().any(|filter| accepts(event, filter)))
        .map(|(number, _)| number)
        .collect()
}

fn query(filters: &[Filter], rest: Value) -> EventQuery {
    let mut query = rest;
    query["filters"] = filters
        .iter()
        .map(|(types, predicates)| json!({"event_types": types, "payload_predicates": predicates}))
        .collect();
    query.to_string().parse().unwrap()
}

async fn the_store_agrees_with_a_naive_model(place: &Place) {
    let (mut runner, mut conflicts, mut commits) = (TestRunner::deterministic(), 0, 0);
    for _ in 0..6 {
        let (place, mut log) = (Place::new(place.kind).await, Vec::<Stored>::new());
        let stores = [place.open().await, place.open().await];
        for (step, store) in
            vec(step(), 70).new_tree(&mut runner).unwrap().current().into_iter().zip(stores.iter().cycle())
        {
            match &step {
                Step::Index(field) => store.add_index(field).await.unwrap(),
                Step::Query { filters, after, through, backwards, limit } => {
                    let all = matching(&log, filters);
                    let mut rows: Vec<_> = all
                        .iter()
                        .copied()
                        .filter(|&n| n > after.unwrap_or(0) && n <= through.unwrap_or(u64::MAX))
                        .collect();
                    rows.sort_by_key(|&n| if *backwards { u64::MAX - n } else { n });
                    rows.truncate(limit.unwrap_or(u64::MAX) as usize);
                    let rest = json!({"min_sequence_number": after, "max_sequence_number": through, "backwards": backwards, "limit": limit});
                    let result = store.query(&query(filters, rest)).await.unwrap();
                    assert_eq!(
                        (numbers(&result.event_records), result.current_context_version),
                        (rows, all.last().copied()),
                        "{step:?}"
                    );
                }
                Step::Append(appends) => {
                    let (before, mut requests, mut expected) = (log.clone(), Vec::new(), Vec::new());
                    for (events, conditions) in appends {
                        let mut append =
                            Append::new(events.iter().map(|(name, payload)| NewEvent::new(*name, payload)));
                        let mut conflict = None;
                        for (at, (filters, offset)) in conditions.iter().enumerate() {
                            let query = query(filters, json!({}));
                            let seen = store.context_version(&query).await.unwrap();
                            assert_eq!(seen, matching(&before, filters).pop(), "{step:?}");
                            let (version, actual) = (
                                seen.unwrap_or(0).checked_add_signed(*offset).filter(|&n| n > 0),
                                matching(&log, filters).pop(),
                            );
                            conflict = conflict.or((version != actual).then_some((at, actual)));
                            append = append.condition(&query, version);
                        }
                        log.extend(events.iter().filter(|_| conflict.is_none()).cloned());
                        *(if conflict.is_some() { &mut conflicts } else { &mut commits }) += 1;
                        expected.push(conflict.map_or(Ok(log.len() as u64), Err));
                        requests.push(store.append_with(append));
                    }
                    let outcome = |result: Result<AppendResult, Error>| {
                        result.map(|done| done.last_sequence_number).map_err(|error| {
                            error
                                .conflict()
                                .map(|found| (found.condition_index, found.actual_context_version))
                                .unwrap()
                        })
                    };
                    assert_eq!(
                        futures_util::future::join_all(requests)
                            .await
                            .into_iter()
                            .map(outcome)
                            .collect::<Vec<_>>(),
                        expected,
                        "{step:?}"
                    );
                }
            }
        }
        assert_eq!(stores[0].verify().await.unwrap().problems, []);
    }
    assert!(conflicts > 50 && commits > 50, "{conflicts} conflicts and {commits} commits prove little");
}
