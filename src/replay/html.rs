//! A simulation as one HTML file, with no scripts and no outside assets.

use std::fmt::{Result, Write};

use super::{
    log::{Summary, show_time},
    simulation::{Counts, Outcome, RULES_SHOWN, Report, RuleOutcome},
};

const HEAD: &str = r#"<!doctype html>
<html lang="en"><meta charset="utf-8"><meta name="viewport" content="width=device-width">
<title>weir simulation</title>
<style>
:root { color-scheme: light dark; --admitted: #2a7fb8; --refused: #d9482b }
body { font: 15px/1.45 system-ui, sans-serif; max-width: 62rem; margin: 2rem auto; padding: 0 1rem }
h3 { margin: 1.6rem 0 0 } p { margin: .3rem 0 } pre, td, h3 { white-space: pre-wrap; overflow-wrap: anywhere }
svg { display: block; width: 100%; height: 9rem; border-bottom: 1px solid gray }
.admitted { color: var(--admitted); fill: currentColor } .refused { color: var(--refused); fill: currentColor }
.scale { display: flex; justify-content: space-between; color: gray; font-size: 13px }
td, th { padding: .15rem 1.5rem .15rem 0; text-align: left }
</style>
<h1>weir simulation</h1>
"#;

fn escaped(text: &str) -> String {
    text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;")
}

/// `names` are those of the rules and of the ones that they are compared against.
pub fn write(out: &mut impl Write, report: &Report, names: [&str; 2]) -> Result {
    // A report gets passed around, and a raw line may hold a secret.
    let summary = report.log.to_string();
    let lines: Vec<_> = summary
        .lines()
        .filter(|line| !line.starts_with(' '))
        .map(|line| line.trim_end_matches(':'))
        .collect();
    writeln!(out, "{HEAD}<pre>{}</pre>", escaped(&lines.join("\n")))?;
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

fn section(out: &mut impl Write, title: &str, outcome: &Outcome, log: &Summary) -> Result {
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

/// Stacked bars, the refused on top.
fn plot(out: &mut impl Write, counts: &Counts, log: &Summary) -> Result {
    let (Counts { admitted, refused, .. }, percent) = (counts, counts.percent_refused());
    writeln!(
        out,
        r#"<p><b class="admitted">{admitted} admitted</b>, <b class="refused">{refused} refused</b> ({percent:.1}%)</p>"#
    )?;
    let Some(mut timeline) = counts.timeline.clone() else { return Ok(()) };
    timeline.reach((log.to - log.from) as u64 / 1_000_000);
    let top = timeline
        .bins
        .iter()
        .map(|[admitted, refused]| admitted + refused)
        .max()
        .unwrap_or(0)
        .max(1);
    let width = humantime::format_duration(std::time::Duration::from_secs(timeline.width));
    writeln!(out, r#"<div class="scale">The top is {top} requests in {width}</div>"#)?;
    write!(
        out,
        r#"<svg role="img" aria-label="Requests over time" viewBox="0 0 {} 100" preserveAspectRatio="none">"#,
        timeline.bins.len()
    )?;
    for (class, layers) in [("refused", 2), ("admitted", 1)] {
        write!(out, r#"<path class="{class}" d="M0 100"#)?;
        for bin in &timeline.bins {
            write!(
                out,
                "V{:.1}h1",
                100.0 - 100.0 * bin[..layers].iter().sum::<u64>() as f64 / top as f64
            )?;
        }
        write!(out, r#"V100z"/>"#)?;
    }
    writeln!(
        out,
        r#"</svg><div class="scale"><span>{}</span><span>{}</span></div>"#,
        show_time(log.from),
        show_time(log.to)
    )
}
