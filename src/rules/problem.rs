//! What is wrong with a set of rules.

use std::{fmt, sync::Arc};

use super::Place;

/// More would only bury the first.
const MOST_PROBLEMS: usize = 100;

pub struct Problem {
    /// An error keeps the rules from loading; a warning does not.
    pub error: bool,
    pub place: Place,
    /// Counted from 0.
    pub column: u32,
    pub message: String,
    /// The offending line. It may hold a sensitive value, so it is kept out of the log.
    pub excerpt: Option<String>,
}

impl fmt::Display for Problem {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}: {}", self.place, self.message)
    }
}

#[derive(Default)]
pub struct Report {
    pub problems: Vec<Problem>,
    errors: usize,
}

impl Report {
    /// A report of one error that concerns a whole file.
    pub fn of(file: impl Into<Arc<str>>, message: impl Into<String>) -> Self {
        let mut report = Self::default();
        report.add(true, Place { file: file.into(), line: 0 }, 0, message.into());
        report
    }

    pub(super) fn add(&mut self, error: bool, place: Place, column: u32, message: String) {
        let alike = self.problems.iter().filter(|other| other.error == error);
        // An anchor or a default that is used many times is wrong only once.
        let known = |other: &Problem| {
            (other.place.line, &other.place.file, &other.message)
                == (place.line, &place.file, &message)
        };
        self.errors += usize::from(error);
        if alike.clone().count() < MOST_PROBLEMS && !alike.clone().any(known) {
            self.problems.push(Problem { error, place, column, message, excerpt: None });
        }
    }

    pub fn has_errors(&self) -> bool {
        self.errors > 0
    }

    /// The first few errors, on one line.
    pub fn summary(&self) -> String {
        let mut errors = self.problems.iter().filter(|problem| problem.error);
        let first: Vec<String> = errors.by_ref().take(3).map(Problem::to_string).collect();
        match errors.count() {
            0 => first.join("; "),
            more => format!("{}; and {more} more", first.join("; ")),
        }
    }
}

/// Each problem with its line, as a compiler shows them.
impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for Problem { error, place, column, message, excerpt } in &self.problems {
            writeln!(f, "{place}: {}: {message}", if *error { "error" } else { "warning" })?;
            if let Some(line) = excerpt {
                let skipped = (*column as usize).saturating_sub(80);
                let visible = |letter: char| if letter.is_control() { '\u{2192}' } else { letter };
                let line: String = line.chars().skip(skipped).take(160).map(visible).collect();
                writeln!(f, "    {line}\n    {}^", " ".repeat(*column as usize - skipped))?;
            }
        }
        Ok(())
    }
}

/// The candidate that `word` is most likely a misspelling of.
pub fn closest<'a>(word: &str, candidates: impl IntoIterator<Item = &'a str>) -> Option<&'a str> {
    let plain = |text: &str| text.to_lowercase().replace(['_', '-', ' '], "");
    let word = plain(&word.chars().take(128).collect::<String>());
    let scored = candidates.into_iter().map(|candidate| {
        let plain = plain(candidate);
        let abbreviated = word.len() >= 3 && plain.starts_with(&word);
        let distance = strsim::osa_distance(&word, &plain);
        (if abbreviated { distance.min(1) } else { distance }, candidate)
    });
    let best = scored.min_by_key(|(distance, _)| *distance);
    best.filter(|(distance, _)| *distance <= (word.len() / 3).max(1))
        .map(|(_, candidate)| candidate)
}

/// "; did you mean `x`?", if something is close.
pub fn suggestion<'a>(word: &str, candidates: impl IntoIterator<Item = &'a str>) -> Option<String> {
    closest(word, candidates).map(|candidate| format!("; did you mean `{candidate}`?"))
}

/// A suggestion, or else the list of what is allowed.
pub fn hint<'a>(word: &str, candidates: impl IntoIterator<Item = &'a str> + Clone) -> String {
    suggestion(word, candidates.clone()).unwrap_or_else(|| {
        format!("; expected one of: {}", candidates.into_iter().collect::<Vec<_>>().join(", "))
    })
}
