//! Puts new rules in force, or keeps the old ones and says why.

use std::{sync::Arc, time::Duration};

use metrics::{counter, gauge};
use serde::Serialize;
use tokio::{signal::unix::Signal, task::spawn_blocking, time::sleep};

use super::App;
use crate::rules::{self, Options, Report, Rules, Source, files::Location};

/// Files are polled. That sees every way of replacing one, on every file system, where a watch
/// is lost when its link or folder is swapped.
const POLL: Duration = Duration::from_millis(250);
/// Files are read once they have not changed for this long, so as not to catch one half written.
const SETTLE: Duration = Duration::from_millis(100);
/// So many rules have series from the start, so that Prometheus sees their first hits as an
/// increase. The rest get theirs when hit.
const EAGER_SERIES: usize = 1000;

/// The last attempt to load rules.
#[derive(Clone, Serialize)]
pub struct Attempt {
    time: String,
    error: Option<String>,
}

pub type Loaded = Result<Rules, Report>;

pub fn build(sources: &[Source], options: Options) -> Loaded {
    let (rules, report) = rules::load(sources, options);
    let Some(rules) = rules else { return Err(report) };
    report.problems.iter().for_each(|problem| tracing::warn!("{problem}"));
    Ok(rules)
}

/// Returns why the rules were refused. It blocks.
pub fn apply(app: &App, loaded: Loaded) -> Result<(), String> {
    let result = loaded.map(|rules| install(app, rules)).map_err(|report| report.summary());
    counter!("ratelimit_service_config_load_success").increment(result.is_ok().into());
    counter!("ratelimit_service_config_load_error").increment(result.is_err().into());
    gauge!("weir_rules_stale").set(u8::from(result.is_err()));
    if let Err(cause) = &result {
        tracing::error!(cause, "refused new rules; those in force stay");
    }
    let time = format!("{:.0}", jiff::Timestamp::now());
    *app.last_load.lock() = Some(Attempt { time, error: result.clone().err() });
    result
}

fn install(app: &App, rules: Rules) {
    let (registry, all) = (&app.service.recorder.series, rules.all());
    for (index, rule) in all.iter().enumerate() {
        let eager =
            index < EAGER_SERIES && (rule.policy.unlimited || !rule.policy.limits.is_empty());
        let series = if eager {
            Some(registry.of_rule(rule.name()))
        } else {
            registry.existing(rule.name())
        };
        series.map(|series| rule.series.set(series));
    }
    let (count, domains) = (all.len(), rules.domains().len());
    app.controllers.replace(&rules.controllers, &app.service.store);
    let rules = Arc::new(rules);
    if let Some(old) = app.service.rules.swap(Some(rules.clone())) {
        // Freeing many rules takes a while, so it is done here rather than by their last call.
        for _ in (0..200).take_while(|_| Arc::strong_count(&old) > 1) {
            std::thread::sleep(Duration::from_millis(1));
        }
        if rules.hide_more_than(&old) {
            registry.drop_detailed();
            app.service.recorder.insight.forget_refused();
        }
        drop(old);
        registry.drop_orphans();
    }
    gauge!("weir_rules").set(count as f64);
    tracing::info!(domains, rules = count, "loaded rules");
}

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
        (self.digest.replace(digest) != Some(digest)).then(|| build(&sources, self.options))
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
