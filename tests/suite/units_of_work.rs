use crate::stores::*;

on_every_store![
    each_command_sees_the_ones_before_and_all_commit_together,
    a_change_to_any_state_that_was_read_commits_nothing,
    a_rejection_rests_on_current_states,
    a_repeated_unit_gives_the_first_result,
    a_state_gets_each_staged_event_once_whenever_it_is_read,
];

async fn each_command_sees_the_ones_before_and_all_commit_together(place: &Place) {
    let store = place.open().await;
    let mut work = store.unit_of_work();
    work.execute(post("a", 5)).await.unwrap();
    work.execute(Transfer { from: "a".into(), to: "b".into(), cents: 3 }).await.unwrap();
    assert!(matches!(work.execute(post("b", -4)).await, Err(CommandError::Rejected(Insufficient(3)))));
    assert!(matches!(work.execute(post("b", 2_000_000)).await, Err(CommandError::Invalid(_))));
    assert_eq!(work.load::<Account>("b").await.unwrap().cents, 3);
    assert_eq!((head(&store).await, store.load::<Account>("a").await.unwrap().version()), (0, 0));
    let executed = work.commit().await.unwrap();
    assert_eq!(executed.records().iter().map(|record| record.commit_end).collect::<Vec<_>>(), [3, 3, 3]);
    assert_eq!(store.load::<Account>("a").await.unwrap().cents, 2);
}

async fn a_change_to_any_state_that_was_read_commits_nothing(place: &Place) {
    let store = place.open().await;
    for (victim, cents) in [("a", 1), ("looked-at", 1), ("a", 0)] {
        let mut work = store.unit_of_work();
        work.execute(post("a", cents)).await.unwrap();
        work.load::<Account>("looked-at").await.unwrap();
        store.execute(post(victim, 1)).await.unwrap();
        assert_fails!(work.commit().await, Conflict);
    }
    assert_eq!(head(&store).await, 3);
}

async fn a_rejection_rests_on_current_states(place: &Place) {
    let store = place.open().await;
    let mut work = store.unit_of_work();
    work.execute(post("a", 1)).await.unwrap();
    store.execute(post("a", 100)).await.unwrap();
    assert!(matches!(work.execute(post("a", -50)).await, Err(CommandError::Conflict(_))));
}

async fn a_repeated_unit_gives_the_first_result(place: &Place) {
    let store = place.open().await;
    store.execute(post("a", 5)).await.unwrap();
    for repeated in [false, true] {
        let mut work =
            store.unit_of_work_with(CommandOptions::new().idempotency_key("k").expected_version(1));
        work.execute(post("a", -2)).await.unwrap();
        work.execute(post("a", -3)).await.unwrap();
        let executed = work.commit().await.unwrap();
        assert_eq!((numbers(executed.records()), executed.is_repeat()), (vec![2, 3], repeated));
    }
}

async fn a_state_gets_each_staged_event_once_whenever_it_is_read(place: &Place) {
    #[derive(Serialize, Deserialize, JsonSchema, Event)]
    struct Tagged {
        #[id(tag)]
        main: u32,
        #[id(tag)]
        others: Vec<u32>,
    }
    #[derive(Default, Clone)]
    struct Tag(Vec<u32>);
    #[projection(id = tag)]
    impl Tag {
        #[apply]
        fn tagged(&mut self, event: &Tagged) {
            self.0.push(event.main);
        }
    }
    #[derive(Default, Clone)]
    struct Total(i64);
    #[projection]
    impl Total {
        #[apply]
        fn posted(&mut self, event: &Posted) {
            self.0 += event.cents;
        }
    }
    struct Label(u32, Vec<u32>);
    #[command]
    fn label(command: &Label) -> Tagged {
        Tagged { main: command.0, others: command.1.clone() }
    }

    let mut work = place.open().await.unit_of_work();
    for number in 0..20 {
        work.execute(post(&number.to_string(), 2)).await.unwrap();
    }
    work.execute(Label(2, vec![1])).await.unwrap();
    work.execute(Label(1, vec![1, 2])).await.unwrap();
    assert_eq!(
        (work.load::<Total>(()).await.unwrap().0, work.load::<Tag>(1).await.unwrap().version()),
        (40, 2)
    );
    work.execute(Label(1, vec![1, 3])).await.unwrap();
    work.execute(Transfer { from: "0".into(), to: "7".into(), cents: 1 }).await.unwrap();
    work.execute(post("7", 5)).await.unwrap();
    for (tag, mains) in [(1, vec![2, 1, 1]), (2, vec![2, 1]), (3, vec![1]), (4, vec![])] {
        assert_eq!(work.load::<Tag>(tag).await.unwrap().0, mains);
    }
    assert_eq!(
        (work.load::<Total>(()).await.unwrap().0, work.load::<Account>("7").await.unwrap().cents),
        (45, 8)
    );
    assert_eq!(work.commit().await.unwrap().last_sequence_number(), Some(26));
}
