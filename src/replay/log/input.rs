//! From a file or standard input to lines, whether gzipped or saved as UTF-16.

use std::{
    fs::File,
    io::{self, BufRead, BufReader, Cursor, Read, Seek},
    os::fd::AsFd,
    path::Path,
};

use anyhow::{Context, Result, bail};
use encoding_rs_io::DecodeReaderBytesBuilder;
use flate2::read::MultiGzDecoder;
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

pub const LONGEST_LINE: usize = 1 << 20;

pub struct Input {
    file: File,
    pub name: String,
    /// `None` for a pipe.
    size: Option<u64>,
}

impl Input {
    /// `-` is standard input.
    pub fn open(path: &Path) -> Result<Self> {
        let (name, file) = match path.to_str() {
            Some("-") => {
                ("standard input".into(), io::stdin().as_fd().try_clone_to_owned().map(File::from))
            }
            _ => (path.display().to_string(), File::open(path)),
        };
        let file = file.with_context(|| format!("cannot read {name}"))?;
        let size = file.metadata().ok().filter(std::fs::Metadata::is_file).map(|found| found.len());
        Ok(Self { file, name, size })
    }

    /// Copies a pipe to a temporary file, so that it can be read again.
    pub fn keep(&mut self) -> Result<()> {
        if self.size.is_none() {
            let mut copy = tempfile::tempfile().context("cannot make a temporary file")?;
            self.size = Some(
                io::copy(&mut self.file, &mut copy)
                    .with_context(|| format!("cannot copy {}", self.name))?,
            );
            self.file = copy;
        }
        Ok(())
    }

    /// Shows `visit` each line, cut off after [`LONGEST_LINE`] bytes, with a progress bar on a terminal.
    pub fn lines(&self, mut visit: impl FnMut(&[u8]) -> Result<()>) -> Result<()> {
        let unreadable = || format!("cannot read {}", self.name);
        let mut reader = BufReader::with_capacity(1 << 16, self.text().with_context(unreadable)?);
        let mut line = Vec::new();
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
            visit(&line)?;
        }
    }

    fn text(&self) -> Result<impl Read> {
        let (bar, template) = match self.size {
            Some(size) => {
                (&self.file).rewind()?;
                (ProgressBar::new(size), "{wide_bar} {bytes}/{total_bytes}, {eta} left")
            }
            None => (ProgressBar::no_length(), "{spinner} {bytes}"),
        };
        let bar = bar
            .with_style(ProgressStyle::with_template(template)?)
            .with_finish(ProgressFinish::AndClear);
        let (mut raw, mut start) = (bar.wrap_read(&self.file), Vec::new());
        raw.by_ref().take(4).read_to_end(&mut start)?;
        let whole = Cursor::new(start.clone()).chain(raw);
        let bytes: Box<dyn Read> = match start[..] {
            [0x1F, 0x8B, ..] => Box::new(MultiGzDecoder::new(whole)),
            [0x28, 0xB5, 0x2F, 0xFD]
            | [0xFD, b'7', b'z', b'X']
            | [b'B', b'Z', b'h', _]
            | [b'P', b'K', 3, 4] => {
                bail!(
                    "it is compressed, but not with gzip; unpack it into a pipe and give - as the log"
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
