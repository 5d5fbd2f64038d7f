//! A simulation as one HTML file, with no scripts and no outside assets.

use std::fmt::Write;

use anyhow::Result;

use super::{
    log::Summary,
    plot,
    simulation::{Counts, Outcome, RULES_SHOWN, Report, RuleOutcome},
};

const HEAD: &str = r#"<!doctype html>
<html lang="en"><meta charset="utf-8"><meta name="viewport" content="width=device-width">
<title>weir simulation</title>
<style>
:root { color-scheme: light dark; --admitted: #2a7fb8; --refused: #d9482b }
body { font: 15px/1.45 system-ui, sans-serif; max-width: 62rem; margin: 2rem auto; padding: 0 1rem }
h3 { margin: 1.6rem 0 0 } p { margin: .3rem 0 } pre, td, h2, h3, p { white-space: pre-wrap; overflow-wrap: anywhere }
pre { font: inherit } svg { display: block; width: 100%; height: auto } svg text { fill: currentColor }
.admitted { color: var(--admitted) } .refused { color: var(--refused) } .narrow { display: none }
figure { margin: .3rem 0 } figcaption { opacity: .7; font-size: 13px }
td, th { padding: .15rem 1.5rem .15rem 0; text-align: left; vertical-align: top } td:not(:last-child) { white-space: nowrap }
@media (max-width: 45rem) { .wide { display: none } .narrow { display: block; max-width: 30rem } }
</style>
<h1>weir simulation</h1>
"#;

/// Whether a file that starts so is one that this or an earlier release has written.
pub fn is_report(start: &[u8]) -> bool {
    start.starts_with(b"<!doctype html>")
        && memchr::memmem::find(start, b"<title>weir simulation</title>").is_some()
}

fn escaped(text: &str) -> String {
    text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;")
}

/// `names` are those of the rules and of the ones that they are compared against.
pub fn write(out: &mut impl Write, report: &Report, names: [&str; 2]) -> Result<()> {
    // A report gets passed around, and a raw line may hold a secret.
    writeln!(out, "{HEAD}<pre>{}</pre>", escaped(&report.log.to_string()))?;
    section(out, names[0], &report.outcome, &report.log)?;
    if let Some(against) = &report.against {
        let (refused, admitted) = (against.newly_refused, against.newly_admitted);
        section(
            out,
            &format!("{}: {refused} newly refused, {admitted} newly admitted", names[1]),
            &against.outcome,
            &report.log,
        )?;
    }
    Ok(())
}

fn section(out: &mut impl Write, title: &str, outcome: &Outcome, log: &Summary) -> Result<()> {
    writeln!(out, "<h2>{}</h2>", escaped(title))?;
    plot(out, &outcome.counts, log)?;
    if let Some(first) = &outcome.first_unmatched {
        writeln!(
            out,
            "<p>Descriptors that match no rule: {}. The first: {}</p>",
            outcome.unmatched,
            escaped(first)
        )?;
    }
    for RuleOutcome { heading, counts } in outcome.rules.iter().take(RULES_SHOWN) {
        let [domain, rule, limit, place] =
            [&heading.domain, &heading.rule, &heading.limit, &heading.place]
                .map(|text| escaped(text));
        writeln!(out, "<h3>{domain}: {rule}</h3><p>{limit} ({place})</p>")?;
        plot(out, counts, log)?;
    }
    if outcome.rules.len() > RULES_SHOWN {
        writeln!(
            out,
            "<p>And {} more rules, which --json lists.</p>",
            outcome.rules.len() - RULES_SHOWN
        )?;
    }
    if !outcome.most_refused.is_empty() {
        let column = if outcome.most_refused_exact { "Refused" } else { "Refused at least" };
        writeln!(out, "<h3>Keys hit hardest</h3><table><tr><th>{column}<th>Domain<th>Descriptor")?;
        for key in &outcome.most_refused {
            writeln!(
                out,
                "<tr><td>{}<td>{}<td>{}",
                key.refused,
                escaped(&key.domain),
                escaped(&key.descriptor)
            )?;
        }
        writeln!(out, "</table>")?;
    }
    Ok(())
}

fn plot(out: &mut impl Write, counts: &Counts, log: &Summary) -> Result<()> {
    let (Counts { admitted, refused, .. }, percent) = (counts, counts.percent_refused());
    writeln!(
        out,
        r#"<p><b class="admitted">{admitted} admitted</b>, <b class="refused">{refused} refused</b> ({percent:.1}%)</p>"#
    )?;
    let Some(timeline) = &counts.timeline else { return Ok(()) };
    let (from, seconds) = (log.from / 1_000_000, (log.to - log.from) as u64 / 1_000_000);
    let mut timeline = timeline.clone();
    timeline.reach(seconds);
    write!(out, "<figure>")?;
    // One drawing that shrank to a phone's width could not be read.
    for (class, width) in [("wide", 960), ("narrow", 360)] {
        let svg = plot::svg(&timeline, from, width)?;
        write!(
            out,
            r#"<div class="{class}" role="img" aria-label="Requests over time">{svg}</div>"#
        )?;
    }
    let step = humantime::format_duration(std::time::Duration::from_secs(timeline.width));
    Ok(writeln!(
        out,
        "<figcaption>Averaged over {step}. The refused lie on top.</figcaption></figure>"
    )?)
}
