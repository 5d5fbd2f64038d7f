//! Deadlines for sockets, which run only while a client keeps weir waiting.

use std::{
    io::{self, IoSlice},
    pin::Pin,
    task::{Context, Poll},
};

use tokio::{
    io::{AsyncRead, AsyncWrite, ReadBuf},
    time::{Sleep, sleep},
};

use super::PATIENCE;

#[derive(Default)]
pub struct Deadline(Option<Pin<Box<Sleep>>>);

impl Deadline {
    /// Starts it, unless it is running, and gives an error once it has passed.
    pub fn poll<T>(&mut self, cx: &mut Context) -> Poll<io::Result<T>> {
        let timer = self.0.get_or_insert_with(|| Box::pin(sleep(PATIENCE)));
        timer.as_mut().poll(cx).map(|()| Err(io::ErrorKind::TimedOut.into()))
    }

    /// Returns whether it was running.
    pub fn stop(&mut self) -> bool {
        self.0.take().is_some()
    }
}

/// A socket whose client must take its answers. While it does not, nothing more is read from it, and
/// at the deadline writing fails.
pub struct MustRead<Io> {
    io: Io,
    blocked: Deadline,
}

impl<Io: Unpin> MustRead<Io> {
    pub fn new(io: Io) -> Self {
        Self { io, blocked: Deadline::default() }
    }

    fn write<T>(
        &mut self,
        cx: &mut Context,
        write: impl FnOnce(Pin<&mut Io>, &mut Context) -> Poll<io::Result<T>>,
    ) -> Poll<io::Result<T>> {
        let written = write(Pin::new(&mut self.io), cx);
        if written.is_pending() {
            return self.blocked.poll(cx);
        }
        if self.blocked.stop() {
            // For the read that was put off.
            cx.waker().wake_by_ref();
        }
        written
    }
}

impl<Io: AsyncRead + Unpin> AsyncRead for MustRead<Io> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context,
        out: &mut ReadBuf,
    ) -> Poll<io::Result<()>> {
        if self.blocked.0.is_some() {
            return self.blocked.poll(cx);
        }
        Pin::new(&mut self.io).poll_read(cx, out)
    }
}

impl<Io: AsyncWrite + Unpin> AsyncWrite for MustRead<Io> {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.write(cx, |io, cx| io.poll_write(cx, bytes))
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context,
        slices: &[IoSlice],
    ) -> Poll<io::Result<usize>> {
        self.write(cx, |io, cx| io.poll_write_vectored(cx, slices))
    }

    /// Otherwise hyper would copy a response, and its charge would end before it is written.
    fn is_write_vectored(&self) -> bool {
        self.io.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context) -> Poll<io::Result<()>> {
        self.write(cx, |io, cx| io.poll_flush(cx))
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context) -> Poll<io::Result<()>> {
        self.write(cx, |io, cx| io.poll_shutdown(cx))
    }
}
