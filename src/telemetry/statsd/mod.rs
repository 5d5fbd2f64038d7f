//! Sends the counters and response times to StatsD or DogStatsD. A thread of its own reads them now
//! and then, so a sink that is dead or slow costs metrics and never a call.

mod dialect;
mod sink;

use std::{
    io,
    sync::{
        Arc,
        mpsc::{Receiver, RecvTimeoutError, Sender, channel},
    },
    time::Duration,
};

use cadence::{Counted, MetricResult, Timed};
pub use dialect::{Dialect, Mogrifier};
use sink::Sink;

use super::{series::Tally, stats::Stats, times};

/// Of more calls than this in one interval, only a sample of the timings is sent.
const MOST_TIMINGS: u64 = 10_000;

pub struct Settings {
    pub host: String,
    pub port: u16,
    pub tcp: bool,
    pub interval: Duration,
    pub dialect: Dialect,
    /// False where it is only tried in case something listens, so that failing is no news.
    pub asked_for: bool,
}

pub struct Statsd {
    stop: Sender<()>,
    /// Closes when the thread has ended.
    ended: Receiver<()>,
}

impl Statsd {
    pub fn start(settings: Settings, stats: Arc<Stats>) -> io::Result<Self> {
        let ((stop, stopped), (running, ended)) = (channel(), channel());
        std::thread::Builder::new().name("statsd".into()).spawn(move || {
            let _running = running;
            run(&settings, &stats, &stopped);
        })?;
        Ok(Self { stop, ended })
    }

    /// Gives the last counts a second to go out. It blocks.
    pub fn finish(self) {
        _ = self.stop.send(());
        _ = self.ended.recv_timeout(Duration::from_secs(1));
    }
}

fn run(settings: &Settings, stats: &Stats, stopped: &Receiver<()>) {
    let address = format!("{}:{}", settings.host, settings.port);
    let (mut sink, mut worked, mut last) = (None::<Sink>, None, false);
    while !last {
        last = stopped.recv_timeout(settings.interval) != Err(RecvTimeoutError::Timeout);
        // Nothing is read before there is a sink, so what is counted meanwhile goes out later.
        let open = sink.take().filter(Sink::is_open).map_or_else(|| Sink::open(settings), Ok);
        let sent = open.map_err(Into::into).and_then(|open| {
            send(&open, &settings.dialect, stats)?;
            sink = Some(open);
            MetricResult::Ok(())
        });
        match (&sent, worked.replace(sent.is_ok())) {
            (Ok(()), None | Some(false)) => tracing::info!(address, "sending to StatsD"),
            (Err(cause), before) if before.unwrap_or(settings.asked_for) => {
                tracing::warn!(address, %cause, "cannot send to StatsD; calls are not affected");
            }
            _ => {}
        }
    }
}

fn send(sink: &Sink, dialect: &Dialect, stats: &Stats) -> MetricResult<()> {
    for (name, count) in
        stats.dotted(true, |tally| Some(tally.take_news()).filter(|&news| news > 0))
    {
        let (name, tags) = dialect.spell(&name);
        let line = sink.client.count_with_tags(&name, count);
        tags.iter().fold(line, |line, tag| line.with_tag_value(tag)).try_send()?;
    }
    let counts = stats.times.counts(Tally::take_news);
    let (name, tags) = dialect.spell(times::NAME);
    let (one_in, timings) = sample(&counts);
    for millis in timings {
        let mut line = sink.client.time_with_tags(&name, millis);
        if one_in > 1 {
            line = line.with_sampling_rate(1.0 / one_in as f64);
        }
        tags.iter().fold(line, |line, tag| line.with_tag_value(tag)).try_send()?;
    }
    sink.client.flush()
}

/// One in how many timings is taken, and those: in whole milliseconds, rounded down as
/// envoyproxy/ratelimit does. The rate is a power of ten, which receivers invert exactly.
fn sample(counts: &[(u64, u64)]) -> (u64, Vec<u64>) {
    let (total, mut one_in) = (counts.iter().map(|(_, count)| count).sum::<u64>(), 1);
    while total / one_in > MOST_TIMINGS {
        one_in *= 10;
    }
    let (mut timings, mut seen) = (Vec::new(), fastrand::u64(..one_in));
    for &(micros, count) in counts {
        seen += count;
        timings.resize((seen / one_in) as usize, micros.saturating_sub(1) / 1000);
    }
    (one_in, timings)
}

#[cfg(test)]
mod tests {
    #[test]
    fn many_timings_are_thinned_evenly() {
        assert_eq!(super::sample(&[(1000, 2), (1100, 0), (13_000, 1)]), (1, vec![0, 0, 12]));
        let (one_in, timings) = super::sample(&[(50, 990_000), (13_000, 10_000)]);
        let slow = timings.iter().filter(|&&millis| millis == 12).count();
        assert_eq!((one_in, timings.len(), slow), (100, 10_000, 100));
    }
}
