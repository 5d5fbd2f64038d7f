//! The reports in Redis, as far as this replica has read them.

use std::{
    collections::BTreeMap,
    sync::Arc,
    time::{Duration, Instant},
};

use super::{Aged, KEY, Report, SCRIPT, report::MINUTES, this_minute};
use crate::store::Shared;

/// Beyond this much text, the oldest minutes go.
const MOST_BYTES: usize = 8 << 20;
const KEPT_UNREAD: Duration = Duration::from_mins(5);

struct Held {
    report: Arc<Report>,
    bytes: usize,
    /// How old it was at some moment.
    age: (Duration, Instant),
}

#[derive(Default)]
pub struct Inbox {
    /// By minute and replica.
    held: BTreeMap<(u64, u32), Held>,
    bytes: usize,
    /// The last place that was read.
    cursor: u64,
    last_read: Option<Instant>,
}

impl Inbox {
    /// `None` if Redis did not answer. It may be given up at any point, and goes on from there.
    pub async fn catch_up(&mut self, shared: &Shared) -> Option<()> {
        loop {
            let reply = shared.eval(SCRIPT, KEY, &["read", &self.cursor.to_string()]).await?;
            let [now, last, page @ ..] = &reply[..] else { return None };
            let (now, last) = (place(now)?, place(last)?);
            if last < self.cursor {
                // Redis has lost lines, and may give their places out again.
                self.cursor = 0;
                continue;
            }
            for [line, at] in page.as_chunks().0 {
                self.cursor = place(at)?;
                self.take(line, Duration::from_micros(now.saturating_sub(self.cursor)));
            }
            if self.cursor == last || page.is_empty() {
                return Some(());
            }
        }
    }

    fn take(&mut self, line: &str, age: Duration) {
        let Ok(report) = serde_json::from_str::<Report>(line) else { return };
        let (minute, replica) = (report.minute, report.replica);
        let held = Held { report: report.into(), bytes: line.len(), age: (age, Instant::now()) };
        self.bytes += held.bytes;
        self.bytes -= self.held.insert((minute, replica), held).map_or(0, |old| old.bytes);
        while let Some(oldest) = self.held.first_entry()
            && (self.bytes > MOST_BYTES || oldest.key().0 < this_minute().saturating_sub(MINUTES))
        {
            self.bytes -= oldest.remove().bytes;
        }
    }

    /// The oldest minute first.
    pub fn reports(&mut self) -> Vec<Aged> {
        self.last_read = Some(Instant::now());
        let aged =
            |Held { report, age: (age, at), .. }: &Held| (report.clone(), *age + at.elapsed());
        self.held.values().map(aged).collect()
    }

    pub fn drop_if_unread(&mut self) {
        if self.last_read.is_some_and(|at| at.elapsed() > KEPT_UNREAD) {
            *self = Self::default();
        }
    }
}

/// Redis may write a score with an exponent.
fn place(text: &str) -> Option<u64> {
    text.parse::<f64>().ok().map(|place| place as u64)
}
