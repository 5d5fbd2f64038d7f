//! The commands of a session that are no work of the owner's, and what follows from their replies.

use tokio::sync::oneshot;

use super::{
    fault::Fault,
    inspect,
    kind::Kind,
    mark::{self, Mark},
    reply::Reply,
    session::Session,
};

pub enum Question {
    Asked(Vec<String>, oneshot::Sender<Reply>),
    Mark {
        mark: Mark,
        attempt: usize,
    },
    /// Whether a new primary lets a script reach all its slots.
    Trial(Vec<String>),
}

impl<R: Send + 'static> Session<'_, R> {
    /// Makes the question that is due each second.
    pub(super) fn ask_in_turn(&mut self) {
        if self.kind == Kind::NewPrimary
            && let Some(trial) = inspect::trial_across_slots(self.redis, &self.breaker.address)
        {
            self.question = Some(Question::Trial(trial));
        } else {
            self.mark(0);
        }
    }

    pub(super) fn answered(&mut self, question: Question, reply: Reply) -> Result<(), Fault> {
        match question {
            Question::Asked(_, caller) => _ = caller.send(reply),
            Question::Mark { mark, attempt } => self.marked(mark, attempt, reply)?,
            Question::Trial(_) => {
                self.kind = inspect::primary(reply)?;
                self.breaker.found(self.kind);
            }
        }
        Ok(())
    }

    /// Without calls, this is also what shows that Redis is silent or slow.
    pub(super) fn mark(&mut self, attempt: usize) {
        self.question = Some(match self.redis.mark_key(&self.breaker.address, attempt) {
            Some(key) => Question::Mark { mark: self.redis.marks.next(key), attempt },
            None => Question::Asked(vec!["PING".into()], oneshot::channel().0),
        });
    }

    fn marked(&mut self, mark: Mark, attempt: usize, reply: Reply) -> Result<(), Fault> {
        let behind_proxy = matches!(self.kind, Kind::Proxy { .. });
        match reply {
            Err(lost) if !lost.is_reply() => return Err(lost),
            // A proxy's errors are each about one of its servers, until nothing works at all.
            Err(_) if behind_proxy && attempt + 1 < mark::ATTEMPTS => {
                self.mark(attempt + 1);
                return Ok(());
            }
            Err(fault) if behind_proxy && !self.worked => return Err(fault),
            Err(_) => {}
            Ok(reply) => {
                self.redis.marks.confirm(mark);
                self.breaker.count_evictions(self.marker.newly_evicted(&reply));
            }
        }
        self.worked = false;
        Ok(())
    }
}
