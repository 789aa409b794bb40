use factstr::{TimerOptions, ViewOptions, prelude::*};
use serde::{Deserialize, Serialize};
use serde_json::json;

use crate::{bank::Deposited, folder::Folder};

macro_rules! counter {
    ($state:ident, $step:literal) => {
        #[derive(Default, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
        struct $state(u32);

        #[aggregate(name = "deposits", id = account, view)]
        impl $state {
            #[apply]
            fn deposited(&mut self, _: &Deposited) {
                self.0 += $step;
            }

            #[timer(at = "9000-01-01T00:00:00Z".parse().ok())]
            fn never(&self) -> Option<Deposited> {
                None
            }
        }
    };
}

counter!(Old, 1);
counter!(New, 10);

#[tokio::test]
async fn views_are_listed_shown_and_pruned() {
    let folder = Folder::new();
    folder.append(&[
        ("deposited", r#"{"account":"7","cents":1}"#),
        ("deposited", r#"{"account":"b","cents":1}"#),
    ]);
    let store = folder.open("store.db").await;
    store.view::<Old>().start(ViewOptions::new()).await.unwrap().caught_up().await.unwrap();
    store.view::<New>().start(ViewOptions::new()).await.unwrap().caught_up().await.unwrap();
    store.timers::<New>().start(TimerOptions::new()).await.unwrap().caught_up().await.unwrap();
    store.close().await;

    let copies = folder.run("views").json();
    assert!(copies.len() == 3 && copies.iter().all(|copy| copy["states"] == 2), "{copies:?}");
    assert_eq!(folder.run("subscribers").json()[0]["kind"], "timers");
    let first = json!({"id": "7", "version": 1, "state": 10});
    assert_eq!(folder.run("views show deposits").json().len(), 2);
    for arguments in ["--limit 1", "7"] {
        assert_eq!(
            folder.run(&format!("views show deposits {arguments}")).json(),
            std::slice::from_ref(&first)
        );
    }
    assert_eq!(
        folder.run("views show deposits b --timers").json()[0]["timers"],
        json!({"never": "9000-01-01T00:00:00Z"})
    );
    folder.run("views show deposits c").fails(&["no state with the id"]);
    folder.run("views show nothing").fails(&["factstr views"]);

    let old = folder.run("views prune --dry-run").json();
    let show_old = format!("views show deposits b --fingerprint {}", old[0]["fingerprint"].as_str().unwrap());
    assert_eq!((old.len(), &folder.run(&show_old).json()[0]["state"]), (1, &json!(1)));
    folder.run("views prune").says("Removed");
    folder.run("views prune").says("no old copies");
    assert_eq!(folder.run("views").json().len(), 2);
    folder.run("verify").ok();
}
