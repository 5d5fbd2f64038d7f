//! The command line of a weir that was started in envoyproxy/ratelimit's place. That program reads
//! no arguments, so deployments pass it anything.

use std::{ffi::OsString, path::Path};

use clap::Command;

#[derive(Default)]
pub struct Words {
    /// Those for clap, after the program's name.
    pub kept: Vec<OsString>,
    /// Whether weir was started as `ratelimit`.
    pub stands_in: bool,
    /// The flags that were left out, without their values: those may be secrets.
    pub ignored: Vec<String>,
}

fn is_the_references(word: &OsString) -> bool {
    Path::new(word).ends_with("ratelimit")
}

/// Sorts a process's arguments. Under weir's own name all are kept, so that a mistake is an error.
pub fn sort(arguments: impl IntoIterator<Item = OsString>, mut line: Command) -> Words {
    let mut arguments = arguments.into_iter().peekable();
    let as_program = arguments.next().is_some_and(|word| is_the_references(&word));
    // A container's `command: /bin/ratelimit` may arrive as an argument to the image's entry point.
    let stands_in = arguments.next_if(is_the_references).is_some() || as_program;
    line.build();
    if !stands_in || arguments.peek().is_some_and(|word| line.find_subcommand(word).is_some()) {
        return Words { kept: arguments.collect(), stands_in, ignored: Vec::new() };
    }

    let mut words = Words { stands_in, ..Words::default() };
    while let Some(word) = arguments.next() {
        let text = word.to_string_lossy().into_owned();
        let name = text.split('=').next().unwrap_or_default();
        let is_named = |flag: &&clap::Arg| {
            flag.get_long().is_some_and(|long| name == format!("--{long}"))
                || flag.get_short().is_some_and(|short| name == format!("-{short}"))
        };
        match line.get_arguments().find(is_named) {
            Some(flag) => {
                let value_follows = flag.get_action().takes_values()
                    && !flag.is_require_equals_set()
                    && name == text;
                words.kept.push(word);
                words.kept.extend(arguments.next_if(|_| value_follows));
            }
            None if name.starts_with('-') => words.ignored.push(name.into()),
            None => words.ignored.push("(a value)".into()),
        }
    }
    words
}
