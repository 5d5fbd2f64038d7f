//! One plain fred client, held to one connection. It never reconnects and never repeats a command:
//! either could charge twice.

use std::{
    collections::VecDeque,
    future::{poll_fn, ready},
    task::{Context, Poll},
    time::Duration,
};

use bytes::Bytes;
use fred::{
    bytes_utils::Str,
    prelude::{Client, ClientLike, Config, ConnectionConfig, FredResult, TcpConfig},
    types::{ClusterHash, CustomCommand},
};
use futures_util::{FutureExt, future::BoxFuture};
use tokio_util::task::AbortOnDropHandle;

use super::{
    fault::Fault,
    relay::{Relay, unmasked},
    reply::{Frame, Reply},
};

pub struct Connection {
    client: Client,
    /// fred's task, which owns the socket, or why it has ended.
    task: Result<AbortOnDropHandle<FredResult<()>>, Fault>,
    /// One for each command that is out, oldest first.
    awaited: VecDeque<BoxFuture<'static, FredResult<Frame>>>,
    /// Those that have come, of the replies that are being waited for.
    replies: Vec<Reply>,
    /// Whether a command has been failed by fred, and not by a reply.
    broken: bool,
    _relay: Option<Relay>,
}

impl Connection {
    /// Starts to connect. Should that fail, the first command is told why. Each step gets `within`.
    pub fn start(config: Config, within: Duration, relay: Option<Relay>) -> Self {
        let connection = ConnectionConfig {
            connection_timeout: within,
            // fred's greeting is three or four round trips.
            internal_command_timeout: 2 * within,
            max_command_attempts: 1,
            tcp: TcpConfig { nodelay: Some(true), ..TcpConfig::default() },
            ..ConnectionConfig::default()
        };
        let no_reconnecting = None;
        let client = Client::new(config, None, Some(connection), no_reconnecting);
        Self {
            task: Ok(AbortOnDropHandle::new(client.connect())),
            client,
            awaited: VecDeque::new(),
            replies: Vec::new(),
            broken: false,
            _relay: relay,
        }
    }

    /// Commands go out in the order of these calls. fred's queue has no bound, so the caller must.
    pub fn send(&mut self, name: Str, arguments: Vec<Bytes>) {
        let client = self.client.clone();
        let command =
            CustomCommand { cmd: name, cluster_hash: ClusterHash::Random, blocking: false };
        let mut reply = async move { client.custom_raw(command, arguments).await }.boxed();
        // fred queues a command when its future is first polled.
        if let Some(early) = (&mut reply).now_or_never() {
            reply = ready(early).boxed();
        }
        self.awaited.push_back(reply);
    }

    pub fn send_words(&mut self, words: &[impl AsRef<str>]) {
        let mut words = words.iter().map(AsRef::as_ref);
        let name = words.next().unwrap_or_default().into();
        self.send(name, words.map(|word| Bytes::copy_from_slice(word.as_bytes())).collect());
    }

    pub fn is_broken(&self) -> bool {
        self.broken
    }

    /// How many commands have a reply yet to be taken.
    pub fn out(&self) -> usize {
        self.awaited.len() + self.replies.len()
    }

    pub async fn call(&mut self, words: &[impl AsRef<str>]) -> Reply {
        self.call_each([words]).await?.pop().unwrap_or(Ok(Frame::Null))
    }

    /// Sends at least one command, and returns a reply for each, unless any is lost.
    pub async fn call_each<W: AsRef<str>>(
        &mut self,
        commands: impl IntoIterator<Item = impl AsRef<[W]>>,
    ) -> Result<Vec<Reply>, Fault> {
        for words in commands {
            self.send_words(words.as_ref());
        }
        let replies = self.replies(self.out()).await?;
        match replies
            .iter()
            .filter_map(|reply| reply.as_ref().err())
            .find(|fault| !fault.is_reply())
        {
            Some(lost) => Err(lost.clone()),
            None => Ok(replies),
        }
    }

    /// The next so many replies. Giving up the wait loses nothing. With a `count` of 0 this waits for
    /// the connection to end, and that is its only error.
    pub async fn replies(&mut self, count: usize) -> Result<Vec<Reply>, Fault> {
        poll_fn(|cx| {
            // In this order: a command that is unanswered after the end will stay so.
            let end = self.end(cx);
            if count == 0 {
                return end.map_or(Poll::Pending, |fault| Poll::Ready(Err(fault)));
            }
            while self.replies.len() < count
                && let Some(oldest) = self.awaited.front_mut()
            {
                let reply = match (oldest.poll_unpin(cx), &end) {
                    (Poll::Ready(Ok(Frame::SimpleError { data, .. })), _) => {
                        Err(Fault::Refused(unmasked(&data)))
                    }
                    (Poll::Ready(Ok(frame)), _) => Ok(frame),
                    (Poll::Ready(Err(error)), _) => Err(self.blame(Fault::of_fred(&error))),
                    (Poll::Pending, Some(fault)) => Err(self.blame(fault.clone())),
                    (Poll::Pending, None) => return Poll::Pending,
                };
                self.awaited.pop_front();
                self.replies.push(reply);
            }
            Poll::Ready(Ok(std::mem::take(&mut self.replies)))
        })
        .await
    }

    /// Why the connection has ended, if it has. Otherwise `cx` is woken when it does.
    fn end(&mut self, cx: &mut Context) -> Option<Fault> {
        if let Ok(task) = &mut self.task
            && let Poll::Ready(result) = task.poll_unpin(cx)
        {
            self.task = Err(match result {
                Ok(Err(error)) => Fault::of_fred(&error),
                _ => Fault::closed(),
            });
        }
        self.task.as_ref().err().cloned()
    }

    /// At CLUSTERDOWN fred hangs up, and gives that error to every command that is out. It was the
    /// reply only to the first. The others may have run.
    fn blame(&mut self, fault: Fault) -> Fault {
        match std::mem::replace(&mut self.broken, true) && fault.is_reply() {
            true => Fault::closed(),
            false => fault,
        }
    }
}
