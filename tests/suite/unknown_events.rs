//! States that fail to load if an event that they have no method for has their id.

use crate::stores::*;

on_every_store![an_unknown_event_fails_the_loads_and_commands_of_its_id_alone];

#[derive(Serialize, Deserialize, JsonSchema, Event)]
#[event(name = "linked")]
struct Linked {
    #[id(account)]
    parent: String,
    /// This is no id, although it has the name of one.
    account: String,
}

#[derive(Debug, Default, Clone)]
struct Careful(i64);

struct Double {
    account: String,
}

#[aggregate(id = account, deny_unknown_events)]
impl Careful {
    #[apply]
    fn posted(&mut self, event: &Posted) {
        self.0 += event.cents;
    }

    #[apply]
    fn linked(&mut self, _: &Linked) {
        self.0 += 1000;
    }

    #[command]
    fn double(&self, cmd: &Double) -> Posted {
        posted(&cmd.account, self.0)
    }
}

async fn an_unknown_event_fails_the_loads_and_commands_of_its_id_alone(place: &Place) {
    let store = place.open().await;
    let other = place.open().await;
    let linked = Linked { parent: "z".into(), account: "b".into() };
    store.append_events((posted("a", 1), posted("b", 2), linked)).await.unwrap();
    store.execute(Double { account: "a".into() }).await.unwrap();
    let earlier = other.execute(post("y", 1)).await.unwrap();
    other.append(event("frozen", json!({"account": "a"}))).await.unwrap();
    other.append(event("merged", json!({"parent": ["c"]}))).await.unwrap();

    // The cached state is from before the unknown event.
    let Err(CommandError::Store(error)) = store.execute(Double { account: "a".into() }).await else {
        panic!("it ran")
    };
    assert_eq!(error.kind(), ErrorKind::Decode);
    assert_fails!(other.load::<Careful>("a").await, Decode, "event 6", "frozen", "deny_unknown_events");
    assert_fails!(other.history::<Careful>("c").await, Decode, "merged");
    assert_eq!(earlier.state::<Careful>("a").await.unwrap().0, 2);
    assert_eq!(other.load::<Careful>("b").await.unwrap().0, 2);
    assert_eq!(other.load::<Account>("a").await.unwrap().cents, 2);
}
