//! What replicas tell each other for the status page. Each writes a report to Redis every two
//! seconds, and reads the others' only while someone looks at its page.

mod hour;
mod inbox;
mod outbox;
mod report;
mod totals;

use std::{sync::Arc, time::Duration};

use tokio::{
    sync::Mutex,
    task::spawn_blocking,
    time::{sleep, timeout},
};

pub use self::{
    hour::Hour,
    report::{Report, this_minute},
    totals::Totals,
};
use self::{inbox::Inbox, outbox::Outbox, report::Vitals};
use super::App;

const SCRIPT: &str = include_str!("reports.lua");
const KEY: &str = "reports";
const PERIOD: Duration = Duration::from_secs(2);
/// The longest that a page, or a stop, waits for Redis.
const PATIENCE: Duration = Duration::from_millis(700);

#[derive(Default)]
pub struct Reports {
    outbox: Arc<Mutex<Outbox>>,
    inbox: Mutex<Inbox>,
}

/// A report, and how long ago it was written.
pub type Aged = (Arc<Report>, Duration);

pub async fn run(app: Arc<App>) {
    loop {
        gather(&app).await;
        send(&app).await;
        if let Ok(mut inbox) = app.reports.inbox.try_lock() {
            inbox.drop_if_unread();
        }
        tokio::select! {
            () = sleep(PERIOD) => {}
            () = app.service.bounds.stop.cancelled() => return,
        }
    }
}

/// Hands in the last counts, and says that this replica is not to be missed.
pub async fn leave(app: &Arc<App>) {
    gather(app).await;
    app.reports.outbox.lock().await.close();
    _ = timeout(PATIENCE, send(app)).await;
}

/// On another thread, as there may be many rules.
async fn gather(app: &Arc<App>) {
    let (app, mut outbox) = (app.clone(), app.reports.outbox.clone().lock_owned().await);
    _ = spawn_blocking(move || outbox.gather(&app, this_minute())).await;
}

async fn send(app: &App) -> Option<()> {
    let shared = app.service.store.shared()?;
    loop {
        let (report, replaces) = app.reports.outbox.lock().await.unsent()?;
        let line = serde_json::to_string(&*report).ok()?;
        let reply = shared.eval(SCRIPT, KEY, &["write", &replaces.to_string(), &line]).await?;
        let [place, replaced] = &reply[..] else { return None };
        let mut outbox = app.reports.outbox.lock().await;
        if replaces != 0 && replaced == "0" {
            outbox.send_all_again();
        }
        outbox.sent(&report, place.parse().ok()?);
    }
}

/// The last hour's reports, this replica's first, and whether Redis gave all of the others'.
pub async fn all(app: &Arc<App>) -> (Vec<Aged>, bool) {
    gather(app).await;
    let (id, own) = {
        let outbox = app.reports.outbox.lock().await;
        (outbox.replica, outbox.reports())
    };
    let own = own.into_iter().map(|report| (report, Duration::ZERO));
    let Some(shared) = app.service.store.shared() else { return (own.collect(), true) };
    let catch_up = async { app.reports.inbox.lock().await.catch_up(shared).await };
    let whole = matches!(timeout(PATIENCE, catch_up).await, Ok(Some(())));
    let others = app.reports.inbox.lock().await.reports();
    (own.chain(others.into_iter().filter(|(report, _)| report.replica != id)).collect(), whole)
}
