//! Reads the one message of a call, within the bounds.

use std::{
    pin::pin,
    task::{Context, Poll, Waker},
    time::Duration,
};

use bytes::Bytes;
use futures_util::FutureExt;
use h2::RecvStream;
use tokio::time::sleep;
use tonic::Status;

use crate::server::{
    bounds::{Bounds, Charge, LONG_PATIENCE, ORDINARY_BYTES, PATIENCE, Turn, no_turn},
    wire::MOST_BYTES,
};

/// A flag for compression, then the message's length.
pub const PREFIX: usize = 5;
/// Of a compressed message, before and after it is inflated.
pub const MOST_COMPRESSED: usize = 16 << 20;
/// A message that stands still for so long loses its turn, if any other waits for one.
const STALL: Duration = Duration::from_secs(2);
/// So much of a larger message must be here before it asks for a turn. Declaring a size costs nothing.
const EARNEST: usize = 16 << 10;

/// The body of a call: a prefix and a message, if its client is right.
pub struct Message {
    pub body: Bytes,
    /// Held by a message of more than `ORDINARY_BYTES`.
    pub turn: Option<Turn>,
}

impl Message {
    pub fn is_compressed(&self) -> bool {
        is_compressed(&self.body)
    }

    /// Whether it is small, uncompressed and exactly as long as it says.
    pub fn is_plain(&self) -> bool {
        self.turn.is_none() && is_plain(&self.body)
    }
}

fn is_plain(body: &[u8]) -> bool {
    !is_compressed(body) && declared(body) == Some(body.len())
}

fn is_compressed(body: &[u8]) -> bool {
    body.first().is_some_and(|&flag| flag != 0)
}

/// The size that the body says it has, with its prefix.
fn declared(body: &[u8]) -> Option<usize> {
    let [_, length @ ..] = *body.first_chunk::<PREFIX>()?;
    Some(PREFIX + u32::from_be_bytes(length) as usize)
}

pub enum Unread {
    CallerLeft,
    Refused(Status),
}

impl From<h2::Error> for Unread {
    fn from(_: h2::Error) -> Self {
        Self::CallerLeft
    }
}

fn late() -> Unread {
    Unread::Refused(Status::deadline_exceeded("the message did not arrive in time"))
}

pub struct Reader {
    stream: RecvStream,
    /// A copy, since a slice would keep its connection's whole buffer alive.
    body: Vec<u8>,
    ended: bool,
}

impl Reader {
    pub fn new(stream: RecvStream) -> Self {
        Self { stream, body: Vec::new(), ended: false }
    }

    /// The message, if it is plain and has come in one frame, as nearly all do.
    pub fn plain_now(&mut self, charge: &mut Charge) -> Option<Bytes> {
        let data = self.stream.poll_data(&mut Context::from_waker(Waker::noop()));
        // Any error comes again at the next look.
        let Poll::Ready(Some(Ok(data))) = data else { return None };
        self.ended = self.stream.is_end_stream();
        charge.raise_to(2 * data.len());
        if self.ended && is_plain(&data) {
            return Some(Bytes::copy_from_slice(&data[PREFIX..]));
        }
        self.body = data.to_vec();
        None
    }

    /// Takes the next frame. A call is read to its end, since an answer before that would reset it.
    async fn more(&mut self) -> Result<(), Unread> {
        let data = self.stream.data().await.transpose()?;
        match &data {
            Some(data) => self.body.extend_from_slice(data),
            // h2 would keep trailers for as long as the call lasts.
            None => drop(self.stream.trailers().now_or_never()),
        }
        self.ended = data.is_none() || self.stream.is_end_stream();
        self.holds_one_message()
    }

    fn holds_one_message(&self) -> Result<(), Unread> {
        match declared(&self.body).is_some_and(|size| self.body.len() > size) {
            true => Err(Unread::Refused(Status::internal("the call holds more than one message"))),
            false => Ok(()),
        }
    }

    /// Takes the next frame, with a charge for it.
    async fn more_at(&mut self, charge: &mut Charge) -> Result<(), Unread> {
        let before = self.body.capacity();
        self.more().await?;
        charge.add(self.body.capacity() - before);
        Ok(())
    }

    /// `charge` is raised by what is held without a turn.
    pub async fn read(mut self, charge: &mut Charge, bounds: &Bounds) -> Result<Message, Unread> {
        self.holds_one_message()?;
        let large = tokio::select! {
            biased;
            large = self.start(charge) => large?,
            () = bounds.deadline(PATIENCE) => return Err(late()),
        };
        let turn = match large {
            Some(size) => Some(self.in_turn(size, charge, bounds).await?),
            None => None,
        };
        Ok(Message { body: self.body.into(), turn })
    }

    /// Reads all of an ordinary message. Of a larger one it reads the start, and returns the size.
    async fn start(&mut self, charge: &mut Charge) -> Result<Option<usize>, Unread> {
        loop {
            let length = declared(&self.body).map_or(0, |size| size - PREFIX);
            let (most, kind) = match is_compressed(&self.body) {
                true => (MOST_COMPRESSED, "compressed message"),
                false => (MOST_BYTES, "message"),
            };
            if length > most {
                let cause = format!("the {kind} is larger than {} MiB", most >> 20);
                return Err(Unread::Refused(Status::resource_exhausted(cause)));
            } else if self.ended {
                return Ok(None);
            } else if length > ORDINARY_BYTES && self.body.len() >= EARNEST {
                return Ok(Some(length));
            }
            // The client is given no more window, but for padding, which h2 gives back itself.
            self.more_at(charge).await?;
        }
    }

    async fn in_turn(
        &mut self,
        length: usize,
        charge: &mut Charge,
        bounds: &Bounds,
    ) -> Result<Turn, Unread> {
        let bytes = length + if is_compressed(&self.body) { MOST_COMPRESSED } else { 0 };
        let turns = bounds.for_message(bytes);
        let (mut turn, mut deadline) =
            (pin!(turns.take(bytes)), Box::pin(bounds.deadline(LONG_PATIENCE)));
        let turn = loop {
            tokio::select! {
                biased;
                turn = &mut turn => break turn,
                more = self.more_at(charge), if !self.ended => more?,
                () = &mut deadline => return Err(Unread::Refused(no_turn())),
            }
        };

        deadline = Box::pin(bounds.deadline(LONG_PATIENCE));
        self.body.reserve_exact((PREFIX + length).saturating_sub(self.body.len()));
        while !self.ended {
            let window = self.stream.flow_control();
            window.release_capacity(window.used_capacity())?;
            tokio::select! {
                biased;
                () = &mut deadline => return Err(late()),
                more = self.more() => more?,
                () = sleep(STALL) => if turns.waiting() > 0 {
                    return Err(late());
                },
            }
        }
        Ok(turn)
    }
}
