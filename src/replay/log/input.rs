//! From a file or standard input to lines, whether compressed or saved as UTF-16.

use std::{
    fs::{File, Metadata},
    io::{self, BufRead, BufReader, Cursor, Read},
    os::{fd::AsFd, unix::fs::MetadataExt},
    path::PathBuf,
};

use anyhow::{Context, Result, bail, ensure};
use encoding_rs_io::DecodeReaderBytesBuilder;
use flate2::read::MultiGzDecoder;
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use ruzstd::decoding::{
    BlockDecodingStrategy::UptoBlocks,
    FrameDecoder,
    errors::{FrameDecoderError::ReadFrameHeaderError, ReadFrameHeaderError::SkipFrame},
};

use crate::rules::printable;

pub const LONGEST_LINE: usize = 1 << 20;
/// Files that start with so many equal bytes are one log. No program's greeting is as long.
const TELLING_START: usize = 8192;

/// A file is open only while it is read, as there may be thousands.
pub struct Input {
    path: PathBuf,
    pub name: String,
}

/// zstd's frames, one after another.
struct Frames<R>(R, FrameDecoder);

impl<R: BufRead> Read for Frames<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let Self(source, frame) = self;
        let broken = |_| io::Error::other("its zstd is cut off or damaged");
        while frame.can_collect() == 0 {
            if !frame.is_finished() {
                frame.decode_blocks(&mut *source, UptoBlocks(1)).map_err(broken)?;
            } else if source.fill_buf()?.is_empty() {
                return Ok(0);
            } else {
                match frame.reset(&mut *source) {
                    Err(ReadFrameHeaderError(SkipFrame { length, .. })) => {
                        io::copy(&mut source.take(length.into()), &mut io::sink())?;
                    }
                    started => started.map_err(broken)?,
                }
            }
        }
        frame.read(buffer)
    }
}

impl Input {
    /// `-` is standard input. Fails for a file that is missing or given twice, which would double its traffic.
    pub fn all(paths: &[PathBuf]) -> Result<Vec<Self>> {
        let (mut inputs, mut seen) = (Vec::new(), foldhash::HashSet::default());
        for path in paths {
            let is_stdin = path.as_os_str() == "-";
            let name = if is_stdin {
                "standard input".into()
            } else {
                printable(path.as_os_str().as_encoded_bytes())
            };
            let found = (!is_stdin)
                .then(|| path.metadata())
                .transpose()
                .with_context(|| format!("cannot read {name}"))?;
            ensure!(
                !found.as_ref().is_some_and(Metadata::is_dir),
                "{name} is a folder; give its logs, as in {name}/*.log"
            );
            ensure!(
                seen.insert(found.map(|found| (found.dev(), found.ino()))),
                "{name} is given twice"
            );
            inputs.push(Self { path: path.clone(), name });
        }
        let mut starts = foldhash::HashMap::default();
        for input in inputs.iter().filter(|_| paths.len() > 1) {
            if let Some(other) = input.start().and_then(|start| starts.insert(start, &input.name)) {
                bail!("{} starts just as {other} does, so it is a copy; leave one out", input.name);
            }
        }
        Ok(inputs)
    }

    /// A hash of the text's start. `None` for a short file, and for a pipe, which can be read only once.
    fn start(&self) -> Option<blake3::Hash> {
        if self.path.as_os_str() == "-" || !self.path.is_file() {
            return None;
        }
        let mut start = [0; TELLING_START];
        self.text().ok()?.read_exact(&mut start).ok()?;
        Some(blake3::hash(&start))
    }

    /// Shows `visit` each line, cut off after [`LONGEST_LINE`] bytes, with a progress bar on a terminal.
    pub fn lines(&self, mut visit: impl FnMut(&[u8]) -> Result<()>) -> Result<()> {
        let unreadable = || format!("cannot read {}", self.name);
        let mut reader = BufReader::with_capacity(1 << 16, self.text().with_context(unreadable)?);
        let (mut line, mut is_first) = (Vec::new(), true);
        loop {
            line.clear();
            if reader
                .by_ref()
                .take(LONGEST_LINE as u64)
                .read_until(b'\n', &mut line)
                .with_context(unreadable)?
                == 0
            {
                return Ok(());
            }
            if line.len() == LONGEST_LINE && !line.ends_with(b"\n") {
                reader.skip_until(b'\n').with_context(unreadable)?;
            }
            if std::mem::take(&mut is_first) && line.get(257..262) == Some(b"ustar") {
                bail!("{} is a tar archive; unpack it", self.name);
            }
            visit(&line)?;
        }
    }

    fn text(&self) -> Result<impl Read> {
        let file = match self.path.as_os_str() == "-" {
            true => File::from(io::stdin().as_fd().try_clone_to_owned()?),
            false => File::open(&self.path)?,
        };
        let (bar, template) = match file.metadata().ok().filter(Metadata::is_file) {
            Some(found) => {
                (ProgressBar::new(found.len()), "{wide_bar} {bytes}/{total_bytes}, {eta} left")
            }
            None => (ProgressBar::no_length(), "{spinner} {bytes}"),
        };
        let bar = bar
            .with_style(ProgressStyle::with_template(template)?)
            .with_finish(ProgressFinish::AndClear);
        let (mut raw, mut start) = (bar.wrap_read(file), Vec::new());
        raw.by_ref().take(4).read_to_end(&mut start)?;
        let whole = Cursor::new(start.clone()).chain(raw);
        let bytes: Box<dyn Read> = match start[..] {
            [0x1F, 0x8B, ..] => Box::new(MultiGzDecoder::new(whole)),
            [0x28, 0xB5, 0x2F, 0xFD] | [0x50..=0x5F, 0x2A, 0x4D, 0x18] => {
                Box::new(Frames(BufReader::new(whole), FrameDecoder::new()))
            }
            [0xFD, b'7', b'z', b'X'] | [b'B', b'Z', b'h', _] | [b'P', b'K', 3, 4] => {
                bail!(
                    "it is compressed, but not with gzip or zstd; unpack it into a pipe and give - as the log"
                )
            }
            [0xFF, 0xFE, 0, 0] | [0, 0, 0xFE, 0xFF] => bail!("it is UTF-32; save it as UTF-8"),
            // UTF-16 with no byte-order mark.
            [1..=255, 0, 1..=255, 0] => Box::new(b"\xFF\xFE".chain(whole)),
            [0, 1..=255, 0, 1..=255] => Box::new(b"\xFE\xFF".chain(whole)),
            _ => Box::new(whole),
        };
        Ok(DecodeReaderBytesBuilder::new().utf8_passthru(true).strip_bom(true).build(bytes))
    }
}
