//! Reads the controllers of adaptive limits.

use std::{sync::Arc, time::Duration};

use super::{
    fields::{Field, Fields, Reader},
    yaml::Node,
};
use crate::limiter::Factor;

pub const FIELDS: [&str; 10] = [
    "name",
    "prometheus",
    "signals",
    "interval",
    "stale_after",
    "floor",
    "ceiling",
    "decrease",
    "increase",
    "learn",
];
pub const SIGNAL_FIELDS: [&str; 4] = ["name", "query", "low", "high"];
const SHORTEST_INTERVAL: Duration = Duration::from_millis(100);
const LONGEST: Duration = Duration::from_secs(86_400);

/// Has no `Debug`: the URL may hold a password.
#[derive(Clone)]
pub struct Controller {
    pub name: String,
    pub prometheus: reqwest::Url,
    pub signals: Vec<Signal>,
    pub interval: Duration,
    /// A sample older than this counts as missing.
    pub stale_after: Duration,
    pub floor: f64,
    pub ceiling: f64,
    /// The fraction by which one step cuts the factor.
    pub decrease: f64,
    /// The fraction by which one step raises it.
    pub increase: f64,
    pub learn: bool,
    pub factor: Arc<Factor>,
}

#[derive(Clone)]
pub struct Signal {
    pub name: String,
    pub query: String,
    pub low: f64,
    pub high: f64,
}

fn required<'a>(
    reader: &Reader,
    node: &Node,
    fields: &Fields<'a>,
    name: &str,
) -> Option<Field<'a>> {
    let field = fields.get(name).filter(|field| field.node.text() != Some(""));
    field.or_else(|| reader.error(node, format!("`{name}` is missing")))
}

impl Controller {
    pub(super) fn read<'a>(reader: &'a Reader<'a>, node: &'a Node<'a>) -> Option<Self> {
        let fields = reader.fields(node, "a controller", &FIELDS)?;
        let number = |name, range, default| {
            fields.get(name).and_then(|field| field.fraction(range)).unwrap_or(default)
        };
        let period = |name, default| {
            let field = fields.get(name);
            let period = field.and_then(Field::duration).unwrap_or(Duration::from_secs(default));
            if let Some(field) = field.filter(|_| !(SHORTEST_INTERVAL..=LONGEST).contains(&period))
            {
                field.reject(format!("`{name}` must be from 100ms to 24h"));
            }
            period
        };
        let url = required(reader, node, &fields, "prometheus")?;
        let prometheus = reqwest::Url::parse(url.text()?)
            .ok()
            .filter(|url| matches!(url.scheme(), "http" | "https"));
        let signals = required(reader, node, &fields, "signals")?;
        if signals.list()?.is_empty() {
            return signals.error("a controller needs at least one signal");
        }
        Some(Self {
            name: required(reader, node, &fields, "name")?.text()?.into(),
            prometheus: prometheus
                .or_else(|| url.error("`prometheus` must be an http or https URL"))?,
            signals: signals.list()?.iter().filter_map(|node| Signal::read(reader, node)).collect(),
            interval: period("interval", 15),
            stale_after: period("stale_after", 60),
            floor: number("floor", 0.001..=1.0, 0.1),
            ceiling: number("ceiling", 1.0..=1000.0, 2.0),
            decrease: number("decrease", 0.05..=0.95, 0.25),
            increase: number("increase", 0.05..=1.0, 0.05),
            learn: fields.flag("learn"),
            factor: Arc::default(),
        })
    }
}

impl Signal {
    fn read<'a>(reader: &'a Reader<'a>, node: &'a Node<'a>) -> Option<Self> {
        let fields = reader.fields(node, "a signal", &SIGNAL_FIELDS)?;
        let query = required(reader, node, &fields, "query")?.text()?;
        let [low, high] = ["low", "high"]
            .map(|name| required(reader, node, &fields, name)?.fraction(f64::MIN..=f64::MAX));
        let (low, high) = (low?, high?);
        if low > high {
            return reader.error(node, "`low` must not be above `high`");
        }
        Some(Self {
            name: fields.text("name").unwrap_or(query).into(),
            query: query.into(),
            low,
            high,
        })
    }
}
