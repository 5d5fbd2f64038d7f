//! From logs to requests in order of time.
//!
//! `input` gives a file's lines, and `reader` their requests. One log that is nearly in order passes
//! through `order` as it is read. Anything else is first `sorted` whole.

mod formats;
#[cfg(any(test, feature = "fuzz"))]
pub mod fuzz;
mod input;
mod json;
mod line;
mod order;
mod pattern;
mod reader;
mod requests;
mod sorted;
mod summary;
#[cfg(test)]
mod tests;
mod time;
mod words;
mod wrappers;

use anyhow::{Error, Result, ensure};
use bytes::Bytes;
pub use input::Input;
use order::Order;
pub use pattern::Pattern;
use reader::Reader;
pub use sorted::Sorted;
pub use summary::Summary;

use crate::rules::Request;

/// A file of no more lines may hold only what a proxy says as it starts.
const MOST_CHATTER: u64 = 200;

/// Where the value of a descriptor's entry comes from.
pub enum Origin {
    Field(String),
    Constant(Bytes),
}

pub struct Log {
    pub inputs: Vec<Input>,
    pub pattern: Option<Pattern>,
    /// Whether even one log is to be sorted whole.
    pub sort: bool,
    /// For lines that name none. An error is raised only if one needs it.
    pub domain: Result<String, String>,
    /// The keys and origins of the descriptors that each line of an access log gives.
    pub descriptors: Vec<Vec<(Bytes, Origin)>>,
}

impl Log {
    /// Shows `visit` each request and its time, in microseconds.
    pub fn replay(&self, mut visit: impl FnMut(i64, &Request)) -> Result<Summary> {
        const BATCH: usize = 1024;
        // Reading takes as long as deciding, so it has a thread of its own.
        let (sender, batches) = std::sync::mpsc::sync_channel(8);
        let read = move || {
            let mut batch = Vec::with_capacity(BATCH);
            let summary = self.read(|time, request| {
                batch.push((time, request));
                if batch.len() == BATCH {
                    _ = sender.send(std::mem::replace(&mut batch, Vec::with_capacity(BATCH)));
                }
            });
            _ = sender.send(batch);
            summary
        };
        std::thread::scope(|scope| {
            let reader = scope.spawn(read);
            batches.into_iter().flatten().for_each(|(time, request)| visit(time, &request));
            reader.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
        })
    }

    /// Reads it whole, to be replayed several times.
    pub fn keep(&self) -> Result<(Sorted, Summary)> {
        self.gather(true, |_, _| {})
    }

    fn read(&self, mut visit: impl FnMut(i64, Request)) -> Result<Summary> {
        let (sorted, summary) = self.gather(self.sort || self.inputs.len() > 1, &mut visit)?;
        sorted.each(visit)?;
        Ok(summary)
    }

    /// The requests are either all shown to `visit`, or all returned. The first decides that, unless they
    /// are to be `sorted` in any case.
    fn gather(
        &self,
        sorts: bool,
        mut visit: impl FnMut(i64, Request),
    ) -> Result<(Sorted, Summary)> {
        let (mut reader, mut order, mut sorted) =
            (Reader::new(self), Order::new(), Sorted::default());
        let (mut sorts, mut first_late, mut span) = (sorts.then_some(true), None, (i64::MAX, 0));
        for input in &self.inputs {
            let (mut number, requests_before) = (0, reader.summary.requests);
            input.lines(|line| {
                number += 1;
                let Some((time, mut request)) = reader.read(line, &input.name, number) else {
                    return Ok(());
                };
                if request.domain.is_empty() {
                    request.domain = self.domain.clone().map_err(Error::msg)?;
                }
                span = (span.0.min(time), span.1.max(time));
                if *sorts.get_or_insert_with(|| reader.has_containers()) {
                    return sorted.push(time, &request);
                }
                order.push(time, request, &mut visit);
                if order.late > 0 && first_late.is_none() {
                    first_late = Some(format!("line {number} of {}", input.name));
                }
                Ok(())
            })?;
            let is_unread = number > MOST_CHATTER && reader.summary.requests == requests_before;
            ensure!(
                !is_unread || self.inputs.len() == 1,
                "none of the {number} lines of {} can be read as a request; leave it out, or give it alone to see why",
                input.name
            );
        }
        order.release_until(i64::MAX, &mut visit);
        sorted.finish()?;
        (reader.summary.from, reader.summary.to, reader.summary.late) =
            (order.first.unwrap_or(span.0), span.1, order.late);
        Ok((sorted, reader.finish(first_late)?))
    }

    /// The names of the fields that descriptors are built from.
    fn fields(&self) -> impl Iterator<Item = &str> {
        self.descriptors.iter().flatten().filter_map(|(_, origin)| match origin {
            Origin::Field(name) => Some(name.as_str()),
            Origin::Constant(_) => None,
        })
    }
}
