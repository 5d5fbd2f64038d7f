//! Names the commands that an ACL denies. Redis tells of only the first, or from a script of none.

use super::{
    connection::Connection,
    fault::{Fault, LACKING},
};

/// Each command that weir needs, in a harmless form. `KEY` stands for a key of its own.
const NEEDED: [&str; 13] = [
    "eval return 0",
    "evalsha 0000000000000000000000000000000000000000 0",
    "time",
    "set KEY 0 px 10000",
    "get KEY",
    "mget KEY",
    "zadd KEY xx 0 none",
    "zremrangebyscore KEY 0 0",
    "zcard KEY",
    "hget KEY none",
    "hset KEY none 0",
    "pexpire KEY 10000",
    "del KEY",
];

/// Says what the Redis user lacks, in place of `denial`, if that can be found.
pub async fn explain(
    connection: &mut Connection,
    key: &str,
    pattern: &str,
    denial: Fault,
) -> Fault {
    let words = |command: &'static str| -> Vec<&str> {
        command.split(' ').map(|word| if word == "KEY" { key } else { word }).collect()
    };
    let Ok(replies) = connection.call_each(NEEDED.map(words)).await else { return denial };
    let mut lacks = Vec::new();
    for (command, reply) in NEEDED.into_iter().zip(replies) {
        let lacking = match reply {
            Err(Fault::Refused(text)) if text.starts_with("NOPERM") && text.contains("to run") => {
                format!("+{}", words(command)[0])
            }
            Err(Fault::Refused(text)) if text.starts_with("NOPERM") => format!("~{pattern}"),
            _ => continue,
        };
        if !lacks.contains(&lacking) {
            lacks.push(lacking);
        }
    }
    match lacks.is_empty() {
        true => denial,
        false => Fault::Refused(format!("{LACKING} {}", lacks.join(" "))),
    }
}
