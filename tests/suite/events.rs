//! `#[derive(Event)]`: stored names, ids and validation.

use std::collections::BTreeSet;

use crate::stores::*;

on_every_store![ids_follow_serdes_names_in_the_index_the_query_and_the_schema];

/// Declares a projection that counts the events of one id.
macro_rules! counter {
    ($name:ident by $id:ident of $($method:ident: $event:ty),+) => {
        #[derive(Default, Clone)]
        struct $name;

        #[projection(id = $id)]
        impl $name {
            $(#[apply] fn $method(&mut self, _: &$event) {})+
        }
    };
}

async fn count<S: State>(store: &Store, id: impl AsId<S::Id>) -> u64 {
    store.load::<S>(id).await.unwrap().version()
}

#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, JsonSchema)]
struct Tag(String);

#[derive(Serialize, Deserialize, JsonSchema, Event)]
struct Linked {
    #[id(node)]
    from: u64,
    #[id(node)]
    to: Option<u64>,
    #[id(node)]
    via: [u64; 2],
    #[id]
    author: Uuid,
    #[id(tag)]
    tags: Option<BTreeSet<Tag>>,
}

counter!(Node by node of linked: Linked);
counter!(Author by author of linked: Linked);
counter!(Tagged by tag of linked: Linked);

#[tokio::test]
async fn an_event_belongs_once_to_each_id_that_it_carries() {
    let (store, tag) = (memory().await, |text: &str| Tag(text.into()));
    let first = Linked {
        from: 1,
        to: Some(u64::MAX),
        via: [1, 3],
        author: Uuid::max(),
        tags: Some([tag("x"), tag("y")].into()),
    };
    store
        .append_events([first, Linked { from: 3, to: None, via: [4, 4], author: Uuid::nil(), tags: None }])
        .await
        .unwrap();
    let nodes = store.load_many::<Node>([1, 2, 3, 4, u64::MAX]).await.unwrap();
    assert_eq!(nodes.iter().map(Loaded::version).collect::<Vec<_>>(), [1, 0, 2, 1, 1]);
    assert_eq!(
        [
            count::<Author>(&store, Uuid::max()).await,
            count::<Tagged>(&store, tag("y")).await,
            count::<Tagged>(&store, &tag("z")).await
        ],
        [1, 1, 0]
    );
}

#[derive(Default, Serialize, Deserialize, JsonSchema)]
struct Extra {
    note: String,
}

#[derive(Default, Serialize, Deserialize, JsonSchema, Event)]
#[serde(rename = "camel-noted", rename_all = "camelCase")]
struct Camel {
    #[id]
    #[serde(alias = "legacy")]
    owner_id: String,
    #[serde(flatten)]
    extra: Extra,
    #[serde(skip)]
    _scratch: u8,
    #[serde(default)]
    added_later: u8,
}

#[derive(Serialize, Deserialize, JsonSchema, Event)]
#[serde(rename_all = "SCREAMING-KEBAB-CASE")]
struct Renamed {
    #[id(owner_id)]
    #[serde(rename = "the \"owner\"")]
    r#type: String,
    #[id(owner_id)]
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    co_owners: Vec<String>,
}

counter!(Owner by owner_id of camel: Camel, renamed: Renamed);

async fn ids_follow_serdes_names_in_the_index_the_query_and_the_schema(place: &Place) {
    let store = place.open().await;
    store
        .register_catalog(&domain![Owner].catalog().unwrap(), CatalogOptions::new().strict(true))
        .await
        .unwrap();
    let renamed = |owner: &str, others: &[&str]| Renamed {
        r#type: owner.into(),
        co_owners: others.iter().map(|other| other.to_string()).collect(),
    };
    store
        .append_events((
            Camel { owner_id: "o".into(), ..Camel::default() },
            renamed("o", &[]),
            renamed("p", &["o"]),
        ))
        .await
        .unwrap();
    store.append(event("camel-noted", json!({"legacy": "o", "note": ""}))).await.unwrap();
    assert_eq!(count::<Owner>(&store, "o").await, 4);
    let indexed: Vec<_> = store.indexes().await.unwrap().into_iter().map(|field| field.name).collect();
    assert_eq!(indexed, ["CO-OWNERS", "legacy", "ownerId", "the \"owner\""]);
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema, Event)]
#[serde(tag = "type", rename_all = "snake_case", rename_all_fields = "camelCase")]
enum Door {
    WasOpened {
        #[id]
        door_id: u8,
        #[schemars(range(max = 180))]
        degrees: u128,
    },
    #[event(name = "slammed")]
    #[serde(rename_all = "UPPERCASE")]
    Closed {
        #[id]
        door_id: u8,
    },
    Knocked(Knocked),
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema, Event)]
struct Knocked {
    #[id]
    door_id: u8,
}

#[derive(Debug, PartialEq, Event)]
enum Building {
    Door(Box<Door>),
    Evacuated,
}

counter!(Hinge by door_id of door: Door);

#[tokio::test]
async fn each_variant_is_an_event_whose_payload_is_its_fields() {
    let store = memory().await;
    let doors = [
        Door::WasOpened { door_id: 1, degrees: 90 },
        Door::Closed { door_id: 1 },
        Door::Knocked(Knocked { door_id: 1 }),
    ];
    store.append_events((doors.clone(), Building::Evacuated)).await.unwrap();
    let records = store.query(&Building::query()).await.unwrap().event_records;
    let stored: Vec<_> =
        records.iter().map(|record| format!("{} {}", record.event_type, record.payload)).collect();
    assert_eq!(
        stored,
        [
            r#"was_opened {"doorId":1,"degrees":90}"#,
            r#"slammed {"DOOR_ID":1}"#,
            r#"Knocked {"door_id":1}"#,
            "Evacuated {}"
        ]
    );
    let read: Vec<_> = records.iter().map(|record| Building::from_record(record).unwrap()).collect();
    assert_eq!(
        read,
        doors
            .into_iter()
            .map(|door| Building::Door(door.into()))
            .chain([Building::Evacuated])
            .collect::<Vec<_>>()
    );
    assert_eq!(count::<Hinge>(&store, 1).await, 3);
    assert_fails!(Door::from_record(&records[3]), Decode, "not a `Door`");
    assert_fails!(
        store.append_events(Door::WasOpened { door_id: 1, degrees: 181 }).await,
        InvalidEvent,
        "was_opened",
        "/degrees",
        "maximum"
    );
}

#[test]
fn a_unit_struct_can_gain_a_field() {
    #[derive(Event)]
    struct Closed;
    #[derive(Serialize, Deserialize, JsonSchema, Event)]
    #[event(name = "Closed")]
    struct Later {
        why: Option<String>,
    }
    assert_eq!(Closed.into_new_event().unwrap().payload.decode::<Later>().unwrap().why, None);
    assert!(schema::check(&domain![Closed].catalog().unwrap(), &domain![Later].catalog().unwrap()).is_safe());
}

#[tokio::test]
async fn a_variant_keeps_its_own_schema_rules() {
    #[derive(Event)]
    enum Range {
        #[schemars(extend("minProperties" = 1))]
        Set {
            #[serde(skip_serializing_if = "Option::is_none")]
            low: Option<u8>,
        },
    }
    assert_fails!(
        memory().await.append_events(Range::Set { low: None }).await,
        InvalidEvent,
        "minProperties"
    );
}

#[tokio::test]
async fn a_schema_violation_names_the_event_the_path_and_the_rule() {
    #[derive(Serialize, Deserialize, JsonSchema)]
    struct Contact {
        #[schemars(email)]
        address: String,
    }
    #[derive(Serialize, Deserialize, JsonSchema, Event)]
    #[event(name = "invited")]
    struct Invited {
        contacts: Vec<Option<Contact>>,
    }
    let invited = Invited { contacts: vec![None, Some(Contact { address: "nowhere".into() })] };
    let error = memory().await.append([invited.into_new_event().unwrap()]).await.unwrap_err();
    let violation = error.downcast_ref::<schema::Violation>().unwrap();
    assert_eq!((violation.path(), violation.rule()), ("/contacts/1/address", "format"));
    assert!(error.to_string().contains("\"invited\""), "{error}");
}

#[tokio::test]
async fn an_event_that_could_not_be_read_back_is_not_stored() {
    #[derive(Serialize, Deserialize, JsonSchema, Event)]
    struct OneWay {
        #[serde(deserialize_with = "never")]
        count: u8,
    }
    fn never<'de, D: serde::Deserializer<'de>>(_: D) -> Result<u8, D::Error> {
        Err(serde::de::Error::custom("never"))
    }
    assert_fails!(
        memory().await.append_events(OneWay { count: 1 }).await,
        InvalidEvent,
        "read back",
        "never"
    );
}

#[tokio::test]
async fn two_types_with_one_stored_name_fail_at_first_use() {
    #[derive(Serialize, Deserialize, JsonSchema, Event)]
    #[event(name = "posted")]
    struct Impostor {}

    let store = memory().await;
    store.load::<Account>("a").await.unwrap();
    assert_fails!(store.append_events(Impostor {}).await, Definition, "`Posted` and `Impostor`");
    assert_fails!(domain![Account, Impostor].catalog(), Definition, "\"posted\" version 1");
}

#[tokio::test]
async fn an_id_that_is_no_string_or_number_fails_at_first_use() {
    #[derive(Serialize, Deserialize, JsonSchema)]
    struct Pair {
        left: u8,
    }
    #[derive(Serialize, Deserialize, JsonSchema, Event)]
    struct Paired {
        #[id]
        pair: Pair,
    }
    counter!(Pairs by pair of paired: Paired);
    assert_fails!(memory().await.load::<Pairs>(Pair { left: 1 }).await, Definition, "string or a number");
}

#[derive(Debug, PartialEq, Serialize, Deserialize, JsonSchema, Event)]
enum Gate {
    #[serde(rename = "gate-raised", alias = "gate-lifted")]
    Raised {
        #[id]
        gate_id: u8,
    },
}

#[tokio::test]
async fn a_variant_is_stored_under_serdes_name_and_read_under_its_alias() {
    let store = memory().await;
    store.append_events(Gate::Raised { gate_id: 1 }).await.unwrap();
    store.append(event("gate-lifted", json!({"gate_id": 2}))).await.unwrap();
    let records = store.query(&Gate::query()).await.unwrap().event_records;
    assert_eq!(records[0].event_type, "gate-raised");
    let read: Vec<_> = records.iter().map(|record| Gate::from_record(record).unwrap()).collect();
    assert_eq!(read, [1, 2].map(|gate_id| Gate::Raised { gate_id }));
}
