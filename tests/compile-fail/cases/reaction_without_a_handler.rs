include!("../fixture.rs");

async fn open(reaction: &factstr::Reaction, command: Open) {
    reaction.execute(command).await.unwrap();
}
