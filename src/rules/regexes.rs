//! The regexes of one key, as a single automaton: a value is read once, however many there are.
//!
//! They match bytes, so that `.` and `[^/]` take anything that a client can send.

use std::sync::Arc;

use regex_automata::{
    Anchored, Input,
    hybrid::dfa::{Cache, DFA},
    nfa::thompson::{self, NFA, WhichCaptures},
    util::pool::Pool,
};
use regex_syntax::{
    ParserBuilder,
    hir::{Hir, HirKind, Look},
};

/// In bytes, once compiled.
const MOST_OF_ONE: usize = 256 << 10;
const MOST_OF_ALL: usize = 32 << 20;
/// The automaton's states are built as values need them. A thread keeps so many bytes of them, for
/// each regex; when that is full it starts again.
const STATES_OF_ONE: usize = 8 << 10;
const LEAST_OF_STATES: usize = 256 << 10;

/// Reads a regex that must match a whole value. The error is its cause.
pub fn parse(text: &str, any_case: bool) -> Result<Hir, String> {
    let mut parser = ParserBuilder::new();
    parser.unicode(false).utf8(false).dot_matches_new_line(true).case_insensitive(any_case);
    let regex = parser.build().parse(text).map_err(|error| match error {
        regex_syntax::Error::Parse(error) => error.kind().to_string(),
        regex_syntax::Error::Translate(error) => match error.kind() {
            regex_syntax::hir::ErrorKind::UnicodeNotAllowed => {
                "a class beyond ASCII needs `(?u)` before it".into()
            }
            other => other.to_string(),
        },
        other => other.to_string(),
    })?;
    if regex.properties().look_set().contains_word_unicode() {
        return Err(r"a word boundary must be ASCII's: write `(?-u:\b)`".into());
    }
    let whole = [Hir::concat(vec![regex, Hir::look(Look::End)])];
    compile(&whole, MOST_OF_ONE).ok_or("it is too large; use smaller counts in `{}`")?;
    let [whole] = whole;
    Ok(whole)
}

/// Whether any run of plain text in `regex` is `wanted`.
pub fn has_literal(regex: &Hir, wanted: &impl Fn(&[u8]) -> bool) -> bool {
    match regex.kind() {
        HirKind::Literal(text) => wanted(&text.0),
        other => other.subs().iter().any(|part| has_literal(part, wanted)),
    }
}

fn compile(regexes: &[Hir], most: usize) -> Option<NFA> {
    let config = thompson::Config::new().utf8(false).which_captures(WhichCaptures::None);
    NFA::compiler().configure(config.nfa_size_limit(Some(most))).build_many_from_hir(regexes).ok()
}

pub struct Regexes {
    automaton: Arc<DFA>,
    states: Pool<Cache, Box<dyn Fn() -> Cache + Send + Sync>>,
}

impl Regexes {
    /// `None` if they are too large together.
    pub fn new(regexes: &[Hir]) -> Option<Self> {
        let room = (regexes.len() * STATES_OF_ONE).clamp(LEAST_OF_STATES, MOST_OF_ALL);
        let config = DFA::config().cache_capacity(room).skip_cache_capacity_check(true);
        let automaton = Arc::new(
            DFA::builder().configure(config).build_from_nfa(compile(regexes, MOST_OF_ALL)?).ok()?,
        );
        let shared = automaton.clone();
        Some(Self { automaton, states: Pool::new(Box::new(move || shared.create_cache())) })
    }

    /// The number of the first that matches.
    pub fn first(&self, value: &[u8]) -> Option<usize> {
        // It fails only if it is told to give up, or meets a word boundary of Unicode.
        let found = self
            .automaton
            .try_search_fwd(&mut self.states.get(), &Input::new(value).anchored(Anchored::Yes));
        Some(found.ok()??.pattern().as_usize())
    }
}

/// Whether a `value` was probably meant as a regex. `api.*` and `10.0.*` are sound patterns.
pub fn looks_like_one(value: &str) -> bool {
    let any_text = value
        .match_indices(".*")
        .any(|(at, _)| !value[..at].ends_with(|last: char| last.is_alphanumeric() || last == '*'));
    let between = |open, close, sign| {
        value
            .split(open)
            .skip(1)
            .any(|rest: &str| rest.split_once(close).is_some_and(|(inner, _)| inner.contains(sign)))
    };
    any_text
        || [".+", "[^", r"\d", r"\w", r"\."].iter().any(|sign| value.contains(sign))
        || value.starts_with('^')
        || between('[', ']', '-')
        || between('(', ')', '|')
}

#[cfg(test)]
mod tests {
    use crate::rules::tests::{rate, report, request, rules, share_a_counter};

    const RULES: &str = r"
domain: d
defaults: {unit: day}
keys: {e: {as: lowercase}}
descriptors:
- {key: k, regex: 'a|ab|/v\d+/[^/]+', rate_limit: {requests_per_unit: 1}}
- {key: k, regex: '^.*b$', share_threshold: true, rate_limit: {requests_per_unit: 2}}
- {key: k, value: '/v9/*', rate_limit: {requests_per_unit: 3}}
- {key: k, regex: '(x+x+)+y|café', rate_limit: {requests_per_unit: 4}}
- {key: k, rate_limit: {requests_per_unit: 5}}
- {key: e, regex: '[A-Z]+', descriptors: [{key: f, regex: '.', rate_limit: {requests_per_unit: 6}}]}";

    #[test]
    fn the_first_regex_that_matches_the_whole_value_wins_after_the_patterns() {
        let (rules, long) = (rules(RULES), "x".repeat(50_000));
        for (value, expected) in [
            ("ab", 1),
            ("/v1/b", 1),
            ("/v1/a/b", 2),
            ("\nb", 2),
            ("/v9/a", 3),
            ("café", 4),
            ("abc", 5),
            ("za", 5),
            (&long, 5),
        ] {
            assert_eq!(rate(&rules, &format!("k={value}")), Some(expected), "{value}");
        }
        assert_eq!(rate(&rules, "e=aB,f=1"), Some(6));
        assert_eq!(
            ["k=1b k=2b", "k=a k=ab"].map(|pair| share_a_counter(&rules, pair)),
            [true, false]
        );

        let mut broken = request("k=v");
        broken.descriptors[0].entries[0].value = (&b"/v1/\xFF"[..]).into();
        assert_eq!(rules.resolve(&broken).demands[0].policy.limits[0].rate, 1.0);
    }

    #[test]
    fn a_bad_regex_is_named_with_its_line() {
        for (fields, cause) in [
            ("regex: 'a)|(b'", "unopened group"),
            ("regex: '(?=a)'", "look-around"),
            ("regex: '(a{999}){999}'", "too large"),
            ("regex: '[é]'", "needs `(?u)`"),
            (r"regex: '(?u)\b'", "word boundary"),
            ("regex: a, value: b", "only one of `value`, `cidr` and `regex`"),
            ("regex: same", "duplicate descriptor `k=~same`, already defined at line 3"),
        ] {
            let (loads, text) = report(format!(
                "domain: d\ndescriptors:\n- {{key: k, regex: same}}\n- {{key: k, {fields}}}"
            ));
            assert!(!loads && text.starts_with("f0:4: error") && text.contains(cause), "{text}");
        }
    }

    #[test]
    fn a_value_that_looks_like_a_regex_gets_a_warning() {
        let warns = |value: &str| {
            report(format!("{{domain: d, descriptors: [{{key: k, value: '{value}'}}]}}"))
                .1
                .contains("`regex`")
        };
        assert!(
            ["/part/.*", ".*", "^/a", "/a/[0-9]+", r"/a/\d", "(GET|PUT)", "/a/.+"]
                .into_iter()
                .all(warns)
        );
        assert!(
            !["api.*", "*.example.*", "10.0.*", "*.*", "[::1]:80", "/a/*", "C++ (beta)"]
                .into_iter()
                .any(warns)
        );
    }
}
