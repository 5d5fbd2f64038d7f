//! Stands between a socket and h2. It passes on whole frames, has the `:authority` of each header
//! block mended, and bounds how much is read at once and how long a frame may take to arrive.

use std::{
    io,
    mem::MaybeUninit,
    pin::Pin,
    sync::{
        Arc,
        atomic::{AtomicU8, Ordering::Relaxed},
    },
    task::{Context, Poll, ready},
};

use bytes::{Buf, BytesMut};
use smallvec::SmallVec;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use super::authority::Mender;
use crate::server::bounds::{Charge, Deadline};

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
    /// Whether h2 waits for the first frame, or for the rest of a block that was passed on as it is.
    more_is_due: bool,
    /// Runs while that is so, or part of a frame or a header block is here.
    unfinished: Deadline,
    reads: Reads,
    /// For the largest header block so far, by which the buffers here and in h2 have grown.
    charge: Charge,
}

/// How often the socket may still be read. h2 reads for as long as there are bytes, and a few bytes
/// make a stream. So the connection allows more only once it has charged and started those it has.
#[derive(Clone, Default)]
pub struct Reads(Arc<AtomicU8>);

impl Reads {
    pub fn allow_more(&self) {
        self.0.store(4, Relaxed);
    }
}

impl<Io> Frames<Io> {
    pub fn new(io: Io, reads: Reads, charge: Charge) -> Self {
        let (buffer, mender, unfinished) = Default::default();
        Self { io, buffer, cleared: PREFACE, mender, more_is_due: true, unfinished, reads, charge }
    }

    /// Clears frames up to the first that has not wholly arrived, or whose header block has not.
    fn clear(&mut self) {
        while let Some(rest) = self.buffer.get(self.cleared..)
            && let Some((length, kind, flags)) = frame_head(rest)
        {
            if rest.len() < FRAME_HEAD + length && length <= MOST_PAYLOAD {
                return;
            }
            if kind != HEADERS {
                self.more_is_due = kind == CONTINUATION && flags & END_HEADERS == 0;
                self.cleared += FRAME_HEAD + length;
                continue;
            }
            self.charge.raise_to(3 * rest.len().saturating_sub(2 * READ_SIZE));
            let (size, mended) = match header_block(rest) {
                Block::Whole { size, fragments } => match &fragments[..] {
                    [block] => (size, self.mender.mend(block)),
                    fragments => (size, self.mender.mend(&fragments.concat())),
                },
                Block::Unfinished => return,
                Block::Bad => {
                    self.more_is_due = flags & END_HEADERS == 0;
                    self.cleared += FRAME_HEAD + length;
                    continue;
                }
            };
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

enum Block<'a> {
    /// `size` is that of its frames.
    Whole {
        size: usize,
        fragments: SmallVec<[&'a [u8]; 1]>,
    },
    Unfinished,
    /// Malformed or too large, and left for h2 to refuse.
    Bad,
}

/// The header block whose HEADERS frame starts `bytes`.
fn header_block(bytes: &[u8]) -> Block<'_> {
    let (mut size, mut fragments) = (0, SmallVec::new());
    while let Some((length, kind, flags)) = frame_head(&bytes[size..]) {
        let (start, first) = (size + FRAME_HEAD, size == 0);
        size = start + length;
        let too_large =
            length > MOST_PAYLOAD || size > MOST_BLOCK || fragments.len() == MOST_FRAGMENTS;
        if too_large || !(first || kind == CONTINUATION) {
            return Block::Bad;
        }
        let Some(payload) = bytes.get(start..size) else { break };
        let (padded, priority) = (first && flags & PADDED != 0, first && flags & PRIORITY != 0);
        let padding = payload.first().filter(|_| padded).map_or(0, |&count| usize::from(count));
        let skipped = usize::from(padded) + 5 * usize::from(priority);
        let Some(fragment) = payload.get(skipped..length.saturating_sub(padding)) else {
            return Block::Bad;
        };
        fragments.push(fragment);
        if flags & END_HEADERS != 0 {
            return Block::Whole { size, fragments };
        }
    }
    Block::Unfinished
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

impl<Io: AsyncRead + Unpin> Frames<Io> {
    fn poll_fill(&mut self, cx: &mut Context) -> Poll<io::Result<usize>> {
        let Some(reads) = self.reads.0.load(Relaxed).checked_sub(1) else {
            cx.waker().wake_by_ref();
            return Poll::Pending;
        };
        // On the stack, since most polls find nothing and most reads are short.
        let mut room = [MaybeUninit::uninit(); READ_SIZE];
        let mut read = ReadBuf::uninit(&mut room);
        ready!(Pin::new(&mut self.io).poll_read(cx, &mut read))?;
        self.buffer.extend_from_slice(read.filled());
        self.reads.0.store(reads, Relaxed);
        Poll::Ready(Ok(read.filled().len()))
    }
}

impl<Io: AsyncRead + Unpin> AsyncRead for Frames<Io> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context,
        out: &mut ReadBuf,
    ) -> Poll<io::Result<()>> {
        let this = &mut *self;
        while this.cleared == 0 || this.buffer.is_empty() {
            match this.poll_fill(cx)? {
                Poll::Ready(0) => return Poll::Ready(Ok(())),
                Poll::Ready(_) => this.clear(),
                Poll::Pending if this.buffer.is_empty() && !this.more_is_due => {
                    // An idle connection keeps no buffer.
                    this.buffer = BytesMut::new();
                    return Poll::Pending;
                }
                Poll::Pending => return this.unfinished.poll(cx),
            }
        }
        if !this.more_is_due {
            this.unfinished.stop();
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
    use crate::server::bounds::Clients;

    fn frame(kind: u8, flags: u8, payload: &[u8]) -> Vec<u8> {
        [&(payload.len() as u32).to_be_bytes()[1..], &[kind, flags, 0, 0, 0, 1], payload].concat()
    }

    /// What h2 reads when `frames` arrive `step` bytes at a time.
    async fn adapted(frames: &[u8], step: usize) -> Vec<u8> {
        let (mut client, server) = tokio::io::duplex(step);
        let (sent, mut read) = ([&[0; PREFACE], frames].concat(), Vec::new());
        let (reads, mut charge) = (Reads::default(), None);
        Clients::new(1 << 20, 1).admit(|own| {
            charge = Some(own);
            tokio::spawn(async {}).abort_handle()
        });
        let mut adapter = Frames::new(server, reads.clone(), charge.unwrap());
        {
            let mut read_all = std::pin::pin!(adapter.read_to_end(&mut read));
            let read_all = std::future::poll_fn(|cx| {
                reads.allow_more();
                read_all.as_mut().poll(cx)
            });
            let send = async move { client.write_all(&sent).await.unwrap() };
            tokio::join!(send, read_all).1.unwrap();
        }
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
