//! Requests in any order, put in order of time in bounded memory: sorted a chunk at a time, kept in a
//! temporary file, and merged from there as often as is needed.

use std::{
    cmp::Reverse,
    collections::BinaryHeap,
    fs::File,
    io::{self, BufRead, BufReader, BufWriter, Read, Write},
    ops::Range,
    os::unix::fs::FileExt,
};

use anyhow::{Context, Result};
use bytes::Bytes;

use crate::{
    limiter::Unit,
    rules::{Descriptor, Entry, OwnLimit, Request},
};

/// The most bytes that wait to be sorted. A log that has fewer needs no file.
const CHUNK: usize = if cfg!(test) { 4 << 10 } else { 16 << 20 };
const BUFFER: usize = 16 << 10;

type StoredDescriptor<'a> = (Vec<(&'a [u8], &'a [u8])>, Option<(u32, i32, u32)>, Option<u64>, bool);
type Stored<'a> = (i64, &'a str, u32, Vec<StoredDescriptor<'a>>);

fn encode(time: i64, request: &Request, out: Vec<u8>) -> Result<Vec<u8>> {
    let mut descriptors: Vec<StoredDescriptor> = Vec::new();
    for Descriptor { entries, limit, hits, refund } in &request.descriptors {
        let limit = limit.map(|own| (own.rate, own.unit as i32, own.multiplier));
        descriptors.push((
            entries.iter().map(|entry| (&*entry.key, &*entry.value)).collect(),
            limit,
            *hits,
            *refund,
        ));
    }
    Ok(postcard::to_extend::<Stored, _>(&(time, &request.domain, request.hits, descriptors), out)?)
}

fn decode(bytes: &[u8]) -> Result<(i64, Request)> {
    let (time, domain, hits, descriptors): Stored = postcard::from_bytes(bytes)?;
    let entry = |(key, value): (&[u8], &[u8])| Entry {
        key: Bytes::copy_from_slice(key),
        value: Bytes::copy_from_slice(value),
    };
    let descriptor = |(entries, limit, hits, refund): StoredDescriptor| {
        let limit = limit.and_then(|(rate, unit, multiplier)| {
            Some(OwnLimit { rate, unit: Unit::from_wire(unit)?, multiplier })
        });
        Descriptor { entries: entries.into_iter().map(entry).collect(), limit, hits, refund }
    };
    Ok((
        time,
        Request {
            domain: domain.into(),
            descriptors: descriptors.into_iter().map(descriptor).collect(),
            hits,
        },
    ))
}

#[derive(Default)]
pub struct Sorted {
    chunk: Vec<u8>,
    /// The time of each request in the chunk, and its bytes there.
    index: Vec<(i64, Range<u32>)>,
    file: Option<File>,
    /// Where each sorted chunk stands in the file. Each of its requests follows its length.
    runs: Vec<Range<u64>>,
}

/// Reads one run.
struct Run<'a>(&'a File, Range<u64>);

impl Read for Run<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let most = buffer.len().min((self.1.end - self.1.start) as usize);
        let count = self.0.read_at(&mut buffer[..most], self.1.start)?;
        self.1.start += count as u64;
        Ok(count)
    }
}

fn next_of(run: &mut BufReader<Run>) -> Result<Option<(i64, Request)>> {
    if run.fill_buf()?.is_empty() {
        return Ok(None);
    }
    let mut length = [0; 4];
    run.read_exact(&mut length)?;
    let mut bytes = vec![0; u32::from_le_bytes(length) as usize];
    run.read_exact(&mut bytes)?;
    decode(&bytes).map(Some)
}

impl Sorted {
    pub fn push(&mut self, time: i64, request: &Request) -> Result<()> {
        let start = self.chunk.len() as u32;
        self.chunk = encode(time, request, std::mem::take(&mut self.chunk))?;
        self.index.push((time, start..self.chunk.len() as u32));
        if self.chunk.len() >= CHUNK { self.spill() } else { Ok(()) }
    }

    /// After the last `push`.
    pub fn finish(&mut self) -> Result<()> {
        self.index.sort_by_key(|(time, _)| *time);
        if self.file.is_some() { self.spill() } else { Ok(()) }
    }

    fn spill(&mut self) -> Result<()> {
        let failed = || {
            format!(
                "cannot sort the log in {}; TMPDIR names another folder",
                std::env::temp_dir().display()
            )
        };
        let file = self.file.take().map_or_else(tempfile::tempfile, Ok).with_context(failed)?;
        let mut out = BufWriter::new(&*self.file.insert(file));
        let start = self.runs.last().map_or(0, |run| run.end);
        self.runs.push(start..start + (self.chunk.len() + 4 * self.index.len()) as u64);
        self.index.sort_by_key(|(time, _)| *time);
        for (_, Range { start, end }) in self.index.drain(..) {
            let bytes = &self.chunk[start as usize..end as usize];
            out.write_all(&(end - start).to_le_bytes())
                .and_then(|()| out.write_all(bytes))
                .with_context(failed)?;
        }
        self.chunk.clear();
        out.flush().with_context(failed)
    }

    /// Requests of one time keep their order.
    pub fn each(&self, mut visit: impl FnMut(i64, Request)) -> Result<()> {
        let Some(file) = &self.file else {
            for (_, Range { start, end }) in &self.index {
                let (time, request) = decode(&self.chunk[*start as usize..*end as usize])?;
                visit(time, request);
            }
            return Ok(());
        };
        let (mut runs, mut heads, mut times) = (Vec::new(), Vec::new(), BinaryHeap::new());
        for (number, run) in self.runs.iter().enumerate() {
            runs.push(BufReader::with_capacity(BUFFER, Run(file, run.clone())));
            heads.push(next_of(&mut runs[number])?);
            times.extend(heads[number].as_ref().map(|(time, _)| Reverse((*time, number))));
        }
        while let Some(Reverse((_, number))) = times.pop() {
            let next = next_of(&mut runs[number])?;
            times.extend(next.as_ref().map(|(time, _)| Reverse((*time, number))));
            if let Some((time, request)) = std::mem::replace(&mut heads[number], next) {
                visit(time, request);
            }
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::rules::tests::request;

    #[test]
    fn requests_come_back_whole_and_in_order_from_any_number_of_runs() {
        for count in [0, 10, 5000] {
            let (mut random, mut sorted, mut expected) =
                (fastrand::Rng::with_seed(1), Sorted::default(), Vec::new());
            for hits in 0..count {
                let (time, mut request) =
                    (random.i64(0..300), request(&format!("a=1,b={hits} c=2")));
                request.descriptors[1].limit =
                    Some(OwnLimit { rate: hits, unit: Unit::Week, multiplier: 2 });
                sorted.push(time, &request).unwrap();
                expected.push((time, hits, hits.to_string().into_bytes()));
            }
            sorted.finish().unwrap();
            expected.sort();
            let mut found = Vec::new();
            let note = |time, Request { descriptors, .. }| {
                found.push((
                    time,
                    descriptors[1].limit.unwrap().rate,
                    descriptors[0].entries[1].value.to_vec(),
                ));
            };
            sorted.each(note).unwrap();
            assert_eq!((found, sorted.runs.len() > 1), (expected, count > 10));
        }
    }
}
