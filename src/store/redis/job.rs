//! A piece of work while it is being carried, and the way back to its owner.

use std::sync::Weak;

use super::kind::Scope;
use crate::{
    algorithm::{Check, Link},
    store::work::{Fate, Report, Task, Work},
};

/// Whoever hands in work. It is called from the connections' tasks, and must not wait.
pub trait Owner<R>: Send + Sync {
    /// Work that is out has passed its deadline. Its fate will follow.
    fn overdue(&self, receipt: &R);

    /// Must leave the report empty.
    fn hear(&self, report: &mut Report<R>);
}

pub struct Job<R> {
    pub work: Work<R>,
    /// Whether its owner has been told so.
    pub overdue: bool,
    /// Whether an ASK redirection brought it to its node.
    pub asking: bool,
    pub redirections: u8,
    /// Whether its run must declare its keys: one that did not has handed it back.
    pub declares: bool,
    /// Whether its server has said that it lacks the script.
    pub brings_script: bool,
}

impl<R> Job<R> {
    pub fn new(work: Work<R>) -> Self {
        Self {
            work,
            overdue: false,
            asking: false,
            redirections: 0,
            declares: false,
            brings_script: false,
        }
    }

    /// Whether its keys can be declared together. Those of a pool go together in any case.
    pub fn fits(&self, scope: Scope) -> bool {
        let Task::Claim(checks) = &self.work.task else { return true };
        let together = |[check, next]: &[Check; 2]| {
            check.link == Link::Pool
                || scope.group(check.key, &check.shape) == scope.group(next.key, &next.shape)
        };
        checks.array_windows().all(together)
    }

    /// Any one of its keys.
    pub fn key(&self) -> u128 {
        self.work.task.home().0
    }
}

/// The way to the owner, who may have gone.
pub struct Reporter<R>(pub Weak<dyn Owner<R>>);

impl<R> Clone for Reporter<R> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}

impl<R> Reporter<R> {
    pub fn overdue(&self, job: &mut Job<R>) {
        if !std::mem::replace(&mut job.overdue, true)
            && let Some(owner) = self.0.upgrade()
        {
            owner.overdue(&job.work.receipt);
        }
    }

    pub fn tell(&self, report: &mut Report<R>) {
        match self.0.upgrade() {
            Some(owner) if !report.is_empty() => owner.hear(report),
            Some(_) => {}
            None => *report = Report::default(),
        }
    }

    /// Ends jobs that Redis has not run.
    pub fn abandon(&self, jobs: impl IntoIterator<Item = Job<R>>) {
        let fates = jobs.into_iter().map(|job| (job.work.receipt, Fate::NotRun)).collect();
        self.tell(&mut Report { fates, ..Report::default() });
    }
}
