//! Finds and reads rule files.

use std::{
    fs,
    io::{self, Read},
    os::unix::fs::MetadataExt,
    path::{Path, PathBuf},
};

use super::{Report, Source};

pub const MOST_BYTES: u64 = 64 << 20;
/// Stops a loop of links.
const MOST_FOLDERS_DEEP: usize = 16;

#[derive(Clone)]
pub enum Location {
    /// Files, or folders of which the `.yaml`, `.yml` and `.json` files count.
    Paths(Vec<PathBuf>),
    /// Every file below a folder, as envoyproxy/ratelimit reads it. It may be empty. With
    /// `namesakes`, also what stands beside `config` as `config.yaml` or `config.d`.
    Tree { folder: PathBuf, namesakes: bool },
}

/// Differs after any write, rename or swap of a link.
#[derive(PartialEq)]
pub struct Stamp(Result<Vec<(PathBuf, [i64; 6])>, String>);

fn unreadable(path: &Path, error: &io::Error) -> Report {
    Report::of(path.display().to_string(), format!("cannot be read: {error}"))
}

/// A folder's entries by name. Hidden ones are left out: a ConfigMap keeps a second copy of each
/// file under `..data`, and editors keep swap files and backups.
fn entries(folder: &Path) -> Result<Vec<PathBuf>, Report> {
    let listed: io::Result<Vec<_>> = fs::read_dir(folder).and_then(Iterator::collect);
    let listed = listed.map_err(|error| unreadable(folder, &error))?;
    let hidden = |name: &[u8]| name.starts_with(b".") || name.ends_with(b"~");
    let visible = listed.iter().filter(|entry| !hidden(entry.file_name().as_encoded_bytes()));
    let mut paths: Vec<PathBuf> = visible.map(fs::DirEntry::path).collect();
    paths.sort();
    Ok(paths)
}

fn walk(folder: &Path, depth: usize, files: &mut Vec<PathBuf>) -> Result<(), Report> {
    if depth > MOST_FOLDERS_DEEP {
        return Err(Report::of(
            folder.display().to_string(),
            "folders nest too deep; do links form a loop?",
        ));
    }
    take(entries(folder)?, depth, files)
}

fn take(paths: Vec<PathBuf>, depth: usize, files: &mut Vec<PathBuf>) -> Result<(), Report> {
    for path in paths {
        if path.is_dir() { walk(&path, depth + 1, files)? } else { files.push(path) }
    }
    Ok(())
}

/// What stands beside `folder` under its name, a dot and more.
fn namesakes_of(folder: &Path) -> Vec<PathBuf> {
    let start = [folder.as_os_str().as_encoded_bytes(), b"."].concat();
    let mut beside = folder.parent().and_then(|parent| entries(parent).ok()).unwrap_or_default();
    beside.retain(|path| path.as_os_str().as_encoded_bytes().starts_with(&start));
    beside
}

impl Location {
    /// Whether there is anything at all to read.
    pub fn exists(&self) -> bool {
        match self {
            Self::Paths(paths) => paths.iter().any(|path| path.exists()),
            Self::Tree { folder, namesakes } => {
                folder.exists() || (*namesakes && !namesakes_of(folder).is_empty())
            }
        }
    }

    fn list(&self) -> Result<Vec<PathBuf>, Report> {
        let mut files = Vec::new();
        match self {
            Self::Tree { folder, namesakes } => {
                let beside = if *namesakes { namesakes_of(folder) } else { Vec::new() };
                if beside.is_empty() || folder.exists() {
                    walk(folder, 0, &mut files)?;
                }
                take(beside, 0, &mut files)?;
            }
            Self::Paths(paths) => {
                for path in paths {
                    if !path.is_dir() {
                        files.push(path.clone());
                        continue;
                    }
                    let (before, known) = (files.len(), ["yaml", "yml", "json"]);
                    files.extend(entries(path)?.into_iter().filter(|file| {
                        let extension = file.extension().unwrap_or_default();
                        known.iter().any(|known| extension.eq_ignore_ascii_case(known))
                            && !file.is_dir()
                    }));
                    if files.len() == before {
                        let cause = "the folder holds no .yaml, .yml or .json file";
                        return Err(Report::of(path.display().to_string(), cause));
                    }
                }
                let mut seen = foldhash::HashSet::default();
                files.retain(|file| seen.insert(file.clone()));
            }
        }
        Ok(files)
    }

    pub fn stamp(&self) -> Stamp {
        let stamp = |path: PathBuf| {
            let times = |m: fs::Metadata| {
                [
                    m.ino() as i64,
                    m.len() as i64,
                    m.mtime(),
                    m.mtime_nsec(),
                    m.ctime(),
                    m.ctime_nsec(),
                ]
            };
            let times = fs::metadata(&path).map(times).unwrap_or_default();
            (path, times)
        };
        Stamp(
            self.list()
                .map(|files| files.into_iter().map(stamp).collect())
                .map_err(|report| report.summary()),
        )
    }

    pub fn read(&self) -> Result<Vec<Source>, Report> {
        self.list()?
            .iter()
            .map(|path| read(&path.display().to_string(), fs::File::open(path)))
            .collect()
    }
}

pub fn read(name: &str, file: io::Result<impl Read>) -> Result<Source, Report> {
    let mut bytes = Vec::new();
    file.and_then(|file| file.take(MOST_BYTES + 1).read_to_end(&mut bytes))
        .map_err(|error| unreadable(Path::new(name), &error))?;
    if bytes.len() as u64 > MOST_BYTES {
        return Err(Report::of(
            name,
            format!("the file is larger than {} MiB; split it", MOST_BYTES >> 20),
        ));
    }
    Ok(Source::File { name: name.into(), bytes })
}
