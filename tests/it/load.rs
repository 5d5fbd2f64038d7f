//! Steady load in the background, in which any error fails the test.

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU32, Ordering::SeqCst},
    },
    thread::{self, JoinHandle},
};

use crate::prelude::*;

const THREADS: usize = 3;

#[derive(Clone, Copy, Debug, Default)]
pub struct Tally {
    pub calls: u32,
    pub admitted: u32,
}

#[derive(Default)]
struct Progress {
    stop: AtomicBool,
    rounds: AtomicU32,
}

pub struct Load {
    progress: Arc<Progress>,
    threads: Vec<JoinHandle<Vec<Tally>>>,
}

impl Load {
    /// Each thread makes every request through every server, round after round.
    pub fn start(servers: &[impl AsRef<Client>], requests: &[String]) -> Self {
        Self::with(
            servers.iter().map(|server| server.as_ref().clone()).collect(),
            requests.to_vec(),
            false,
        )
    }

    /// Ends by itself when a call can no longer be delivered.
    pub fn until_closed(server: &Client, request: &str) -> Self {
        Self::with(vec![server.clone()], vec![request.into()], true)
    }

    fn with(clients: Vec<Client>, requests: Vec<String>, may_close: bool) -> Self {
        let progress = Arc::<Progress>::default();
        let spawn = |_| {
            let (clients, requests, progress) =
                (clients.clone(), requests.clone(), progress.clone());
            thread::spawn(move || {
                let mut tallies = vec![Tally::default(); requests.len()];
                while !progress.stop.load(SeqCst) {
                    for (request, tally) in requests.iter().zip(&mut tallies) {
                        for client in &clients {
                            match client.try_ask(request) {
                                Ok(answer) => tally.admitted += u32::from(answer.passed()),
                                Err(_) if may_close => return tallies,
                                Err(error) => panic!("a call ended in an error: {error}"),
                            }
                            tally.calls += 1;
                            thread::sleep(Duration::from_millis(2));
                        }
                    }
                    progress.rounds.fetch_add(1, SeqCst);
                }
                tallies
            })
        };
        Self { threads: (0..THREADS).map(spawn).collect(), progress }
    }

    /// Waits until every request has been made again, from start to end.
    pub fn round(&self) {
        let wanted = self.progress.rounds.load(SeqCst) + THREADS as u32 + 1;
        wait_until("the load has gone round", || {
            assert!(!self.threads.iter().any(JoinHandle::is_finished), "the load has failed");
            self.progress.rounds.load(SeqCst) >= wanted
        });
    }

    /// One tally for each request.
    pub fn finish(mut self) -> Vec<Tally> {
        self.progress.stop.store(true, SeqCst);
        let add = |(a, b): (Tally, Tally)| Tally {
            calls: a.calls + b.calls,
            admitted: a.admitted + b.admitted,
        };
        let tallies = self.threads.drain(..).map(|thread| thread.join().unwrap());
        tallies.reduce(|a, b| a.into_iter().zip(b).map(add).collect()).unwrap()
    }
}

impl Drop for Load {
    fn drop(&mut self) {
        self.progress.stop.store(true, SeqCst);
    }
}

/// `key=0`, `key=1` and so on.
pub fn keys(key: &str, count: usize) -> Vec<String> {
    (0..count).map(|index| format!("{key}={index}")).collect()
}
