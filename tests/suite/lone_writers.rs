//! A store that has been the only writer for a while takes shortcuts. It must notice at once when another has written.

use crate::stores::*;

on_every_store![the_commit_of_another_process_is_read_and_trips_conditions];

async fn the_commit_of_another_process_is_read_and_trips_conditions(place: &Place) {
    let lone = place.open().await;
    let other = place.open().await;
    let interrupt = async || {
        for _ in 0..4 {
            lone.execute(post("a", 1)).await.unwrap();
        }
        other.append_events(posted("a", -4)).await.unwrap().last_sequence_number
    };
    assert_eq!(interrupt().await, head(&lone).await);
    let last = interrupt().await;
    assert_eq!(found(&lone, &having(json!({"account": "a"}))).await.pop(), Some(last));
    let last = interrupt().await;
    let executed = lone.execute(post("a", 1)).await.unwrap();
    assert_eq!(executed.last_sequence_number(), Some(last + 1));
    assert_eq!(lone.load::<Account>("a").await.unwrap().cents, 1);
}
