//! Rules from files, read again when they change.

use std::{sync::Arc, time::Duration};

use tokio::{signal::unix::Signal, task::spawn_blocking, time::sleep};

use super::{Loaded, apply, build};
use crate::{
    rules::{self, Options, Source, files::Location},
    server::App,
};

/// Files are polled. That sees every way of replacing one, on every file system, where a watch
/// is lost when its link or folder is swapped.
const POLL: Duration = Duration::from_millis(250);
/// Files are read once they have not changed for this long, so as not to catch one half written.
const SETTLE: Duration = Duration::from_millis(100);

/// Rule files, and how they were when last read.
pub struct Watched {
    location: Location,
    options: Options,
    stamp: rules::files::Stamp,
    digest: Option<blake3::Hash>,
}

impl Watched {
    pub fn open(location: Location, options: Options) -> (Self, Option<Loaded>) {
        let mut files = Self { stamp: location.stamp(), location, options, digest: None };
        let loaded = files.load();
        (files, loaded)
    }

    /// `None` if the files hold what they held before.
    fn load(&mut self) -> Option<Loaded> {
        let sources = match self.location.read() {
            Ok(sources) => sources,
            Err(report) => {
                self.digest = None;
                return Some(Err(report));
            }
        };
        let mut digest = blake3::Hasher::new();
        for source in &sources {
            if let Source::File { name, bytes } = source {
                digest.update(name.as_bytes()).update(blake3::hash(bytes).as_bytes());
            }
        }
        let digest = digest.finalize();
        (self.digest.replace(digest) != Some(digest)).then(|| build(&sources, &self.options))
    }

    fn poll(&mut self, app: &App, forced: bool) {
        let stamp = self.location.stamp();
        if forced {
            self.digest = None;
        } else if stamp == self.stamp || {
            std::thread::sleep(SETTLE);
            stamp != self.location.stamp()
        } {
            return;
        }
        self.stamp = stamp;
        self.load().map(|loaded| apply(app, loaded));
    }

    pub async fn watch(mut self, app: Arc<App>, mut hangup: Signal) {
        loop {
            let forced = tokio::select! {
                _ = hangup.recv() => true,
                () = sleep(POLL) => false,
            };
            let app = app.clone();
            let polled = spawn_blocking(move || {
                self.poll(&app, forced);
                self
            });
            let Ok(files) = polled.await else { return };
            self = files;
        }
    }
}
