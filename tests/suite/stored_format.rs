//! What subscribers store. Other releases read it, so a change here is a change of the format.

use crate::stores::*;

/// XXH64 of the reactor's name and 0xFF.
const DIGEST: &str = "f98dc57fbb0b7696";

struct Fees;

#[reactor(name = "fees")]
impl Fees {
    #[on]
    async fn posted(&self, event: &Posted, reaction: &Reaction) -> Result<(), BoxError> {
        if event.account == "fees" {
            return Ok(());
        }
        reaction.execute(post("fees", 1)).await?;
        Err("no".into())
    }
}

async fn only_entry(place: &Place, space: &str) -> (String, Value) {
    let (key, text) = place.backend().await.entries(space, ""..="z", 1).await.unwrap().remove(0);
    (key, serde_json::from_str(&text).unwrap())
}

async fn run_fees(store: &Store) {
    let running = store.start_reactor(Fees, ReactorOptions::new().on_failure(OnFailure::Park)).await.unwrap();
    running.caught_up().await.unwrap();
    running.stop().await.unwrap();
}

#[tokio::test]
async fn checkpoints_letters_and_reaction_keys_are_those_of_format_1() {
    let place = Place::new(rig::place::Kind::Memory).await;
    let store = place.open_with(Store::builder().clock(|| time(0))).await;
    store.append_events(posted("a", 1)).await.unwrap();
    run_fees(&store).await;
    let records = log(&store).await;
    let key = format!("reactor/{DIGEST}/{}/Post/1", records[0].event_id);
    assert_eq!(records[1].idempotency_key, Some(key));
    let checkpoint = json!({
        "kind": "reactor",
        "query": {"filters": [{"event_types": ["posted"]}]},
        "version": 0,
        "cursor": {"sequence_number": 2, "event_id": records[1].event_id},
        "needs_reset": false,
        "rebuilding_until": null,
        "fence": 2,
        "owner": null,
        "last_error": null,
        "retry_requests": 0,
    });
    assert_eq!(only_entry(&place, "subscriber").await, ("fees".to_owned(), checkpoint));
    let letter = json!({
        "subscriber": "fees",
        "sequence_number": 1,
        "event_id": records[0].event_id,
        "event_type": "posted",
        "error": "at event 1: the reactor failed: no",
        "attempts": 1,
        "failed_at": "1970-01-01T00:00:00Z",
        "retry_requested": false,
    });
    assert_eq!(only_entry(&place, "dead_letter").await, (format!("{DIGEST}/00000000000000000001"), letter));
}

#[tokio::test]
async fn a_checkpoint_keeps_the_fields_of_a_later_release() {
    let place = Place::new(rig::place::Kind::Memory).await;
    let (store, query) = (place.open().await, having(json!({"n": 1})));
    let run = async || {
        store.stream_to_durable("s", &query, |_| async { Ok(()) }).await.unwrap().stop().await.unwrap()
    };
    run().await;
    let (name, mut checkpoint) = only_entry(&place, "subscriber").await;
    checkpoint["later"] = json!({"limit": 5});
    let mut transaction = place.backend().await.begin().await.unwrap();
    transaction.set_entry("subscriber", &name, Some(&checkpoint.to_string())).await.unwrap();
    transaction.commit().await.unwrap();
    store.append(event("a", json!({"n": 1}))).await.unwrap();
    run().await;
    assert_eq!(only_entry(&place, "subscriber").await.1["later"], json!({"limit": 5}));
}

#[tokio::test]
async fn an_unknown_rule_of_the_catalog_is_refused() {
    let backend = std::sync::Arc::new(backend::MemoryBackend::new());
    let mut transaction = backend::Backend::begin(&*backend).await.unwrap();
    transaction.set_settings(r#"{"catalog":{"digest":"0","strict":false,"later":true}}"#).await.unwrap();
    transaction.commit().await.unwrap();
    assert_fails!(Store::builder().open_backend(backend).await, Incompatible);
}
