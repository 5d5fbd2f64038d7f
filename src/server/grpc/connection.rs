//! One gRPC connection: its calls, and its end by age or because the server stops.

use std::{
    collections::VecDeque,
    future::poll_fn,
    pin::pin,
    task::{Context, Poll},
    time::Duration,
};

use futures_util::{FutureExt, StreamExt, stream::FuturesUnordered};
use h2::RecvStream;
use http::Request;
use tokio::{
    io::{AsyncRead, AsyncWrite},
    time::{Instant, sleep},
};
use tokio_util::{sync::CancellationToken, task::AbortOnDropHandle};

use super::{
    Respond, Server,
    frames::{Frames, Reads},
    health_and_reflection, should_rate_limit,
};
use crate::server::bounds::{Charge, LAST_CHANCE, MustRead, PATIENCE, Unsent};

const MOST_STREAMS: u32 = 10_000;
/// After so many calls, those that wait for Redis are sent on their way. Then Redis works on the
/// first part of a burst while the rest is being read.
const CALLS_AT_ONCE: usize = 32;
/// What a call takes while it lasts, and what h2 keeps for good for each that was open at one time.
const BYTES_OF_A_CALL: usize = 3 << 10;
const BYTES_OF_A_STREAM: usize = 1536;
/// The charges of a connection that has no call: its own, that of its streams and that of its frames.
const OWN_CHARGES: usize = 3;

type Connection<Io> = h2::server::Connection<Frames<MustRead<Io>>, Unsent>;
type Arrival = (Request<RecvStream>, Respond, Charge);

impl Server {
    pub(super) async fn serve(&self, stream: impl AsyncRead + AsyncWrite + Unpin, own: Charge) {
        let (reads, bounds) = (Reads::default(), &self.service.bounds);
        let mut connection = {
            let frames = Frames::new(MustRead::new(stream), reads.clone(), own.another(0));
            let mut handshake = pin!(settings().handshake(frames));
            let handshake = poll_fn(|cx| {
                reads.allow_more();
                handshake.as_mut().poll(cx)
            });
            tokio::select! {
                shaken = handshake => match shaken { Ok(connection) => connection, Err(_) => return },
                () = bounds.deadline(PATIENCE) => return,
            }
        };

        // Spread, so that connections opened together do not all leave together.
        let age = self.settings.max_age.mul_f64(0.9 + 0.2 * fastrand::f64());
        let mut life = Life::new(age, self.settings.grace, &bounds.stop);
        let (mut arrivals, mut streams) = (VecDeque::new(), own.another(0));
        // Calls run within their connection's task, which spares a task and a wake-up for each.
        let mut calls = FuturesUnordered::new();
        poll_fn(|cx| {
            if life.is_over(cx, &mut connection, own.count() > OWN_CHARGES) {
                return Poll::Ready(());
            }
            if arrivals.is_empty() {
                reads.allow_more();
            }
            let mut taken = 0;
            loop {
                while let Poll::Ready(Some(())) = calls.poll_next_unpin(cx) {}
                if taken >= CALLS_AT_ONCE && !calls.is_empty() {
                    cx.waker().wake_by_ref();
                    return Poll::Pending;
                }
                if exchange(cx, &mut connection, &mut arrivals, &own).is_ready() {
                    return Poll::Ready(());
                }
                if arrivals.is_empty() {
                    return Poll::Pending;
                }
                streams.raise_to((own.count() - OWN_CHARGES) * BYTES_OF_A_STREAM);
                for (request, respond, charge) in
                    arrivals.drain(..arrivals.len().min(CALLS_AT_ONCE))
                {
                    taken += 1;
                    if request.uri().path() == should_rate_limit::PATH {
                        let (head, stream) = request.into_parts();
                        calls.push(should_rate_limit::call(
                            &self.service,
                            head.headers,
                            stream,
                            respond,
                            charge,
                        ));
                    } else {
                        let (routes, service) =
                            (self.health_and_reflection.clone(), self.service.clone());
                        tokio::spawn(health_and_reflection::call(
                            routes, service, request, respond, charge,
                        ));
                    }
                }
            }
        })
        .await;
    }
}

fn settings() -> h2::server::Builder {
    let mut settings = h2::server::Builder::new();
    settings
        .max_concurrent_streams(MOST_STREAMS)
        // Envoy cancels every call that times out. A burst of those must not cost the
        // connection, and with it all the calls that would have been in time.
        .max_pending_accept_reset_streams(10 * MOST_STREAMS as usize)
        .max_local_error_reset_streams(None)
        // More than all streams together, so that large calls which wait their turn stall no other.
        .initial_connection_window_size(1 << 30)
        .data_frame_budget(16 << 20)
        // Tracing headers such as `baggage` come from end users.
        .max_header_list_size(256 << 10);
    settings
}

/// Writes the answers that are ready, and takes in new calls. Ready when the connection has ended.
fn exchange<Io: AsyncRead + AsyncWrite + Unpin>(
    cx: &mut Context,
    connection: &mut Connection<Io>,
    arrivals: &mut VecDeque<Arrival>,
    own: &Charge,
) -> Poll<()> {
    while let Some(Ok((request, respond))) = std::task::ready!(connection.poll_accept(cx)) {
        let charge = own.another(BYTES_OF_A_CALL + size_of_head(&request));
        arrivals.push_back((request, respond, charge));
    }
    Poll::Ready(())
}

fn size_of_head(request: &Request<RecvStream>) -> usize {
    let headers =
        request.headers().iter().map(|(name, value)| name.as_str().len() + value.len() + 128);
    request.uri().path_and_query().map_or(0, |path| path.as_str().len()) + headers.sum::<usize>()
}

/// A connection is retired with GOAWAY, and closed when its calls have ended or its grace is over.
struct Life {
    /// As a task, since polling one costs less than polling a timer and a token.
    timer: AbortOnDropHandle<Option<()>>,
    grace: Duration,
    retired: Option<Instant>,
}

impl Life {
    fn new(age: Duration, grace: Duration, stop: &CancellationToken) -> Self {
        Self { timer: timer(age, stop.clone()), grace, retired: None }
    }

    fn is_over<Io: AsyncRead + AsyncWrite + Unpin>(
        &mut self,
        cx: &mut Context,
        connection: &mut Connection<Io>,
        has_calls: bool,
    ) -> bool {
        while self.timer.poll_unpin(cx).is_ready() {
            let left =
                self.grace.saturating_sub(self.retired.map_or(Duration::ZERO, |at| at.elapsed()));
            if self.retired.is_none() {
                self.retired = Some(Instant::now());
                connection.graceful_shutdown();
            } else if left.is_zero() || !has_calls {
                // h2 would wait for ever for a client that does not answer the GOAWAY.
                return true;
            }
            self.timer = timer(left.min(LAST_CHANCE), CancellationToken::new());
        }
        false
    }
}

fn timer(time: Duration, stop: CancellationToken) -> AbortOnDropHandle<Option<()>> {
    AbortOnDropHandle::new(tokio::spawn(stop.run_until_cancelled_owned(sleep(time))))
}
