//! Limit events as JSON lines. A thread writes them, so a slow reader costs events, not time.

use std::{
    fs::File,
    io::{self, Write},
    path::Path,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::Relaxed},
        mpsc::{SyncSender, sync_channel},
    },
    time::Duration,
};

use anyhow::{Context, Result};
use metrics::{Counter, counter};

use super::log::Throttle;

const MOST_A_SECOND: u32 = 1000;

pub struct Events {
    lines: SyncSender<serde_json::Value>,
    /// Events that are queued or being written.
    pending: Arc<AtomicUsize>,
    sample: f64,
    throttle: Throttle,
    dropped: Counter,
}

impl Events {
    pub fn start(path: &Path, sample: f64) -> Result<Self> {
        let mut out: Box<dyn Write + Send> = if path == Path::new("-") {
            Box::new(io::stdout())
        } else {
            let file = File::options().create(true).append(true).open(path);
            Box::new(file.with_context(|| format!("--events: cannot write to {}", path.display()))?)
        };
        let (lines, queue) = sync_channel(2 * MOST_A_SECOND as usize);
        let dropped = counter!("weir_events_dropped_total");
        let pending = Arc::<AtomicUsize>::default();
        let (lost, unwritten) = (dropped.clone(), pending.clone());
        std::thread::Builder::new().name("events".into()).spawn(move || {
            let mut failing = false;
            for event in queue {
                let written = out.write_all(format!("{event}\n").as_bytes());
                if let Err(error) = &written {
                    lost.increment(1);
                    if !failing {
                        tracing::warn!(cause = %error, "cannot write events");
                    }
                }
                failing = written.is_err();
                unwritten.fetch_sub(1, Relaxed);
            }
        })?;
        Ok(Self { lines, pending, sample, throttle: Throttle::new(MOST_A_SECOND), dropped })
    }

    /// Builds and queues the event, if it is sampled.
    pub fn emit(&self, event: impl FnOnce() -> serde_json::Value) {
        if fastrand::f64() >= self.sample {
            return;
        }
        match self.throttle.allows() {
            true => self.emit_unsampled(event()),
            false => self.dropped.increment(1),
        }
    }

    /// For a rare event that matters each time.
    pub fn emit_unsampled(&self, event: serde_json::Value) {
        self.pending.fetch_add(1, Relaxed);
        if self.lines.try_send(event).is_err() {
            self.pending.fetch_sub(1, Relaxed);
            self.dropped.increment(1);
        }
    }

    /// Gives what is queued a second to be written. It blocks.
    pub fn finish(&self) {
        for _ in (0..100).take_while(|_| self.pending.load(Relaxed) > 0) {
            std::thread::sleep(Duration::from_millis(10));
        }
    }
}
