//! What becomes of a run that Redis answered with an error.

use std::{
    sync::{Arc, Once},
    time::Duration,
};

use tokio::time::sleep;

use super::{
    batch::{Loaded, Run},
    fault::{Fault, LACKING},
    job::Job,
    kind::Kind,
    session::Session,
    target::Address,
};
use crate::store::work::{Fate, Task};

const MOST_REDIRECTIONS: u8 = 5;
const TRY_AGAIN: Duration = Duration::from_millis(2);

/// The run behind it is only redirected again, so nothing else would tell of an ACL that denies this.
pub fn asking_failed(fault: &Fault) {
    static SAID: Once = Once::new();
    fault.warn_of_rights(&SAID, "keys in a moving slot are limited locally", "+asking");
}

impl<R: Send + 'static> Session<'_, R> {
    /// Finds another way for the run's jobs, or ends them. One that has passed its deadline is ended
    /// by the queue that it joins. An error means that the connection is of no more use.
    pub(super) fn turned_down(&mut self, run: Run<R>, error: String) -> Result<(), Fault> {
        let mut words = error.split(' ');
        let (code, slot, to) = (words.next(), words.next(), words.next());
        let to = to.and_then(|to| to.rsplit_once(':')).and_then(|(host, port)| {
            Some(self.breaker.address.announced(host.trim_matches(['[', ']']), port.parse().ok()?))
        });
        let in_cluster = matches!(self.kind, Kind::Primary { .. } | Kind::NewPrimary);
        match (code, to) {
            // Behind a proxy each server has scripts of its own, so these very jobs bring theirs.
            (Some("NOSCRIPT"), _) => {
                self.loaded = Loaded::default();
                let jobs = run.jobs.into_iter().map(|job| Job { brings_script: true, ..job });
                self.inbox.waiting.extend(jobs);
            }
            (Some("MOVED"), Some(to)) if in_cluster => {
                self.redirect(run, &to, slot.and_then(|slot| slot.parse().ok()));
            }
            (Some("ASK"), Some(to)) if in_cluster => self.redirect(run, &to, None),
            (Some("TRYAGAIN"), _) => self.try_again(run),
            _ => {
                let fault = Fault::Refused(error);
                let (is_on_rolls, is_on_lanes) = (run.is_on_rolls(), run.is_on_lanes());
                run.end(
                    if fault.ran_nothing() { || Fate::NotRun } else { || Fate::Unknown },
                    self.report,
                );
                if is_on_rolls && fault.is_about_access() {
                    // Counting needs none of these rights, so it goes on.
                    static SAID: Once = Once::new();
                    let rights = "+zadd +zrem +zremrangebyscore +zcount +zscore +pexpire";
                    fault.warn_of_rights(&SAID, "tickets are limited locally", rights);
                    return Ok(());
                }
                if is_on_lanes && self.breaker.is_own && fault.is_about_access() {
                    static SAID: Once = Once::new();
                    fault.warn_of_rights(
                        &SAID,
                        "global limits are limited locally",
                        "+zadd +zrem +zrange",
                    );
                    return Ok(());
                }
                if is_on_lanes && fault.code() == "NOPERM" {
                    return Err(Fault::Refused(format!("{LACKING} +mget +zrange")));
                }
                if !matches!(self.kind, Kind::Proxy { .. }) || fault.is_about_access() {
                    return Err(fault);
                }
                self.breaker.failed_in_part(&fault);
            }
        }
        Ok(())
    }

    /// Without a slot that has moved for good, the jobs have been told to ask.
    fn redirect(&mut self, run: Run<R>, to: &Address, moved_slot: Option<usize>) {
        let node = self.redis.redirect(to, moved_slot);
        for mut job in run.jobs {
            job.asking = moved_slot.is_none();
            job.redirections += 1;
            match &node {
                Some(node) if job.redirections <= MOST_REDIRECTIONS => node.submit(job),
                _ => self.report.fates.push((job.work.receipt, Fate::NotRun)),
            }
        }
    }

    /// The keys of a job are split between two nodes until their slot has moved. That is nearly
    /// always so for a counter and the time of its reset, however long the move takes. So a
    /// write-back that nobody waits for is left to be sent anew, as is work on a lane.
    fn try_again(&mut self, run: Run<R>) {
        let can_wait = |job: &Job<R>| match &job.work.task {
            Task::WriteBack(task) => !task.reset,
            task => matches!(task, Task::Lane(_)),
        };
        let (later, jobs): (Vec<_>, Vec<_>) = run.jobs.into_iter().partition(can_wait);
        self.report.fates.extend(later.into_iter().map(|job| (job.work.receipt, Fate::NotRun)));
        let redis = Arc::clone(self.redis);
        tokio::spawn(async move {
            sleep(TRY_AGAIN).await;
            for job in jobs {
                redis.submit(job.work);
            }
        });
    }
}
