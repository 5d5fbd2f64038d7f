//! The commands of a session that are no work of the owner's, and what follows from their replies.

use tokio::sync::oneshot;

use super::{
    fault::Fault,
    kind::Kind,
    mark::{self, Mark},
    reply::Reply,
    session::Session,
};

pub enum Question {
    Asked(Vec<String>, oneshot::Sender<Reply>),
    Mark { mark: Mark, attempt: usize },
}

impl<R: Send + 'static> Session<'_, R> {
    /// Without calls, this is also what shows that Redis is silent or slow.
    pub(super) fn mark(&mut self, attempt: usize) {
        self.question = Some(match self.redis.mark_key(&self.breaker.address, attempt) {
            Some(key) => Question::Mark { mark: self.redis.marks.next(key), attempt },
            None => Question::Asked(vec!["PING".into()], oneshot::channel().0),
        });
    }

    pub(super) fn marked(&mut self, mark: Mark, attempt: usize, reply: Reply) -> Result<(), Fault> {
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
