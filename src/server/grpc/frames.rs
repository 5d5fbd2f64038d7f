//! Stands between a socket and h2, and has the `:authority` of each header block mended.

use std::{
    io,
    pin::Pin,
    task::{Context, Poll, ready},
};

use bytes::{Buf, BytesMut};
use smallvec::SmallVec;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use super::authority::Mender;

const PREFACE: usize = 24;
const FRAME_HEAD: usize = 9;
const MOST_PAYLOAD: usize = 16_384;
/// A longer header block is passed on as it is, for h2 to refuse.
const MOST_BLOCK: usize = 256 << 10;
/// So is one in more frames. Each read looks at all of them again.
const MOST_FRAGMENTS: usize = 32;
const READ_SIZE: usize = 16 << 10;

const HEADERS: u8 = 1;
const CONTINUATION: u8 = 9;
const END_STREAM: u8 = 0x01;
const END_HEADERS: u8 = 0x04;
const PADDED: u8 = 0x08;
const PRIORITY: u8 = 0x20;

pub struct Frames<Io> {
    io: Io,
    buffer: BytesMut,
    /// How many bytes may pass from the front of the buffer, counting those yet to arrive.
    cleared: usize,
    mender: Mender,
}

impl<Io> Frames<Io> {
    pub fn new(io: Io) -> Self {
        Self { io, buffer: BytesMut::new(), cleared: PREFACE, mender: Mender::default() }
    }

    /// Clears frames up to the first header block that has not wholly arrived.
    fn clear(&mut self) {
        while let Some(rest) = self.buffer.get(self.cleared..)
            && let Some((length, kind, _)) = frame_head(rest)
        {
            if kind != HEADERS {
                self.cleared += FRAME_HEAD + length;
                continue;
            }
            let Some((size, fragments)) = header_frames(rest) else { return };
            let mended = match &fragments[..] {
                [block] => self.mender.mend(block),
                fragments => self.mender.mend(&fragments.concat()),
            };
            drop(fragments);
            let Some(frames) = mended.map(|block| reframe(rest, &block)) else {
                self.cleared += size;
                continue;
            };
            let tail = self.buffer.split_off(self.cleared);
            self.buffer.extend_from_slice(&frames);
            self.buffer.extend_from_slice(&tail[size..]);
            self.cleared += frames.len();
        }
    }
}

/// The payload's length, the type and the flags.
fn frame_head(bytes: &[u8]) -> Option<(usize, u8, u8)> {
    let &[a, b, c, kind, flags, ..] = bytes.first_chunk::<FRAME_HEAD>()?;
    Some((u32::from_be_bytes([0, a, b, c]) as usize, kind, flags))
}

/// The size of the frames of one header block, and its fragments: none if it is malformed.
fn header_frames(bytes: &[u8]) -> Option<(usize, SmallVec<[&[u8]; 1]>)> {
    let (mut size, mut fragments) = (0, SmallVec::new());
    loop {
        let (length, kind, flags) = frame_head(&bytes[size..])?;
        let (start, first) = (size + FRAME_HEAD, size == 0);
        size = start + length;
        let too_large = size > MOST_BLOCK || fragments.len() == MOST_FRAGMENTS;
        if too_large || !(first || kind == CONTINUATION) {
            return Some((size, SmallVec::new()));
        }
        let payload = bytes.get(start..size)?;
        let (padded, priority) = (first && flags & PADDED != 0, first && flags & PRIORITY != 0);
        let padding = payload.first().filter(|_| padded).map_or(0, |&count| usize::from(count));
        match payload
            .get(usize::from(padded) + 5 * usize::from(priority)..length.saturating_sub(padding))
        {
            Some(fragment) => fragments.push(fragment),
            None => return Some((size, SmallVec::new())),
        }
        if flags & END_HEADERS != 0 {
            return Some((size, fragments));
        }
    }
}

/// Frames `block` for the stream of the HEADERS frame that starts `original`.
fn reframe(original: &[u8], block: &[u8]) -> Vec<u8> {
    let mut frames = Vec::new();
    let last = block.len().div_ceil(MOST_PAYLOAD) - 1;
    for (index, payload) in block.chunks(MOST_PAYLOAD).enumerate() {
        let (kind, flags) =
            if index == 0 { (HEADERS, original[4] & END_STREAM) } else { (CONTINUATION, 0) };
        frames.extend(&(payload.len() as u32).to_be_bytes()[1..]);
        frames.extend([kind, flags | if index == last { END_HEADERS } else { 0 }]);
        frames.extend(&original[5..FRAME_HEAD]);
        frames.extend(payload);
    }
    frames
}

impl<Io: AsyncRead + Unpin> AsyncRead for Frames<Io> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context,
        out: &mut ReadBuf,
    ) -> Poll<io::Result<()>> {
        let this = &mut *self;
        while this.cleared == 0 || this.buffer.is_empty() {
            this.buffer.reserve(READ_SIZE);
            if ready!(tokio_util::io::poll_read_buf(Pin::new(&mut this.io), cx, &mut this.buffer))?
                == 0
            {
                return Poll::Ready(Ok(()));
            }
            this.clear();
        }
        let count = this.cleared.min(this.buffer.len()).min(out.remaining());
        out.put_slice(&this.buffer[..count]);
        this.buffer.advance(count);
        this.cleared -= count;
        Poll::Ready(Ok(()))
    }
}

impl<Io: AsyncWrite + Unpin> AsyncWrite for Frames<Io> {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.io).poll_write(cx, bytes)
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context) -> Poll<io::Result<()>> {
        Pin::new(&mut self.io).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context) -> Poll<io::Result<()>> {
        Pin::new(&mut self.io).poll_shutdown(cx)
    }
}

#[cfg(test)]
mod tests {
    use tokio::io::{AsyncReadExt, AsyncWriteExt};

    use super::*;

    fn frame(kind: u8, flags: u8, payload: &[u8]) -> Vec<u8> {
        [&(payload.len() as u32).to_be_bytes()[1..], &[kind, flags, 0, 0, 0, 1], payload].concat()
    }

    /// What h2 reads when `frames` arrive `step` bytes at a time.
    async fn adapted(frames: &[u8], step: usize) -> Vec<u8> {
        let (mut client, server) = tokio::io::duplex(step);
        let (sent, mut read) = ([&[0; PREFACE], frames].concat(), Vec::new());
        let mut adapter = Frames::new(server);
        let send = async move { client.write_all(&sent).await.unwrap() };
        tokio::join!(send, adapter.read_to_end(&mut read)).1.unwrap();
        read.split_off(PREFACE)
    }

    #[tokio::test]
    async fn only_a_bad_authority_changes_however_it_is_framed_and_cut() {
        let data = frame(0, 0, b"\x41\x03a|b");
        let whole = |block: &[u8]| frame(HEADERS, END_HEADERS, block);
        let in_two = [
            frame(HEADERS, PADDED | PRIORITY, b"\x02.....\x83\x41\x03a\0\0"),
            frame(CONTINUATION, END_HEADERS, b"|b\x86"),
        ];
        for (sent, expected) in [
            (whole(b"\x83\x41\x03a.b\x86"), whole(b"\x83\x41\x03a.b\x86")),
            (whole(b"\x83\x41\x03a|b\x86"), whole(b"\x83\x41\x03aaa\x86")),
            (
                whole(b"\x3F\xE1\x1F\x44\x03a|b\x01\x03a/b"),
                whole(b"\x3F\xE1\x1F\x44\x03a|b\x01\x03aaa"),
            ),
            (whole(b"\x40\x0A:authority\x03a|b"), whole(b"\x40\x0A:authority\x03aaa")),
            // `a|b`, Huffman coded.
            (whole(b"\x41\x83\x1F\xFC\x8F"), whole(b"\x41\x03aaa")),
            // The name is that of the newest table entry, then of the one before the newest.
            (
                [whole(b"\x41\x01a"), whole(b"\x0F\x2F\x03a|b\x44\x01/"), whole(b"\x7F\0\x03a|c")]
                    .concat(),
                [whole(b"\x41\x01a"), whole(b"\x0F\x2F\x03aaa\x44\x01/"), whole(b"\x7F\0\x03aaa")]
                    .concat(),
            ),
            (whole(b"\x44\x01/\x7E\x03a|b"), whole(b"\x44\x01/\x7E\x03a|b")),
            (in_two.concat(), whole(b"\x83\x41\x03aaa\x86")),
        ] {
            for step in [1, 7, 4096] {
                let around = |frames: &[u8]| [&data, frames, &data, frames].concat();
                assert_eq!(adapted(&around(&sent), step).await, around(&expected));
            }
        }
    }

    #[tokio::test]
    async fn a_malformed_block_is_left_for_h2_to_refuse() {
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..2000 {
            let payload: Vec<u8> = (0..random.usize(..24)).map(|_| random.u8(0x42..)).collect();
            let sent = frame(HEADERS, random.u8(..) | END_HEADERS, &payload);
            assert_eq!(adapted(&sent, 64).await, sent);
        }
    }
}
