//! URLs of a kind that a crate outside factstr has added.

use std::{sync::Arc, time::Duration};

use factstr::backend::{Backend, MemoryBackend, OpenOptions, Scheme, async_trait};

use crate::stores::*;

/// Notes each URL with the options that it came with.
#[derive(Clone, Default)]
struct Notebook(Seen<(String, bool, Duration)>);

#[async_trait]
impl Scheme for Notebook {
    fn names(&self) -> &[&str] {
        &["note", "note+srv", "postgres"]
    }

    async fn open(&self, url: &str, options: &OpenOptions) -> Result<Arc<dyn Backend>, Error> {
        self.0.push((url.to_owned(), options.get_create(), options.get_lock_timeout()));
        Ok(Arc::new(MemoryBackend::new()))
    }
}

#[tokio::test]
async fn a_scheme_gets_its_own_urls_with_the_builders_options() {
    let (earlier, later, second) = (Notebook::default(), Notebook::default(), Duration::from_secs(1));
    let builder =
        || Store::builder().scheme(earlier.clone()).scheme(later.clone()).create(false).lock_timeout(second);
    let urls = ["note://a/b?c=d", "NOTE+srv://a", "note:plain", "postgres://replaced"];
    for url in urls.into_iter().chain(["memory:"]) {
        builder().open(url).await.unwrap().execute(post("a", 1)).await.unwrap();
    }
    assert_eq!(
        (earlier.0.count(), later.0.all()),
        (0, urls.map(|url| (url.to_owned(), false, second)).into())
    );
}

#[tokio::test]
async fn an_unknown_scheme_is_refused_with_the_cure_and_without_its_password() {
    let result = Store::builder().scheme(Notebook::default()).open("notes://ada:secret@host").await;
    assert!(!format!("{result:?}").contains("secret"));
    assert_fails!(result, InvalidInput, "StoreBuilder::scheme");
}
