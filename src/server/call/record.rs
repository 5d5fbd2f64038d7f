//! From a decision to metrics, events and the log.

use std::{sync::Arc, time::Duration};

use metrics::{Counter, Histogram, counter, histogram};
use serde_json::json;

use super::{
    decided::Decided,
    fullest::{Fullest, Peak},
    recent_traffic::RecentTraffic,
};
use crate::{
    limiter::{Reading, Status},
    rules::{Descriptor, Domain, OwnLimit, Rule, Rules, cut, printable},
    server::herald::Herald,
    settings::Behaviour,
    store::Source,
    telemetry::{
        events::Events,
        log::Throttle,
        metrics::RESPONSE_TIME,
        refused::Refused,
        series::{Count, Name, OTHER, Series, Tally},
        stats::{Stats, Total},
    },
};

/// A cause may quote a caller.
const MOST_OF_A_CAUSE: usize = 512;

pub struct Recorder {
    pub stats: Arc<Stats>,
    pub recent: RecentTraffic,
    pub fullest: Fullest,
    pub events: Option<Arc<Events>>,
    pub herald: Arc<Herald>,
    pub refused_calls: Tally,
    pub local_calls: Tally,
    time: Histogram,
    /// By source, then by whether the call was refused.
    decisions: [[Counter; 2]; Source::NAMES.len()],
    /// By whether the domain is known.
    unmatched: [Counter; 2],
    debug_lines: Throttle,
    error_lines: Throttle,
}

impl Recorder {
    pub fn new(stats: Arc<Stats>, events: Option<Events>) -> Self {
        let events = events.map(Arc::new);
        Self {
            stats,
            herald: Herald::new(events.clone()).into(),
            recent: RecentTraffic::default(),
            fullest: Fullest::default(),
            events,
            refused_calls: Tally::default(),
            local_calls: Tally::default(),
            time: histogram!(RESPONSE_TIME, "grpc_method" => "ShouldRateLimit"),
            decisions: Source::NAMES.map(|source| {
                ["ok", "over_limit"].map(|result| counter!("weir_decisions_total", "source" => source, "result" => result))
            }),
            unmatched: ["unknown_domain", "no_rule"].map(|reason| counter!("weir_unmatched_descriptors_total", "reason" => reason)),
            debug_lines: Throttle::new(20),
            error_lines: Throttle::new(1),
        }
    }

    pub fn received(&self) {
        self.stats.count(Total::Requests);
    }

    pub fn failed(&self, status: &tonic::Status) {
        self.stats.count(Total::Errors);
        if self.error_lines.allows() {
            tracing::warn!(
                cause = cut(status.message().into(), MOST_OF_A_CAUSE),
                "answered a call with an error"
            );
        }
    }

    pub fn decided(&self, decided: Decided, behaviour: &Behaviour, took: Duration) {
        let decided = Decided { request: decided.resolved.as_read(decided.request), ..decided };
        let Decided { rules, request, resolved, decision } = decided;
        self.time.record(took.as_secs_f64());
        self.stats.times.record(took);
        if decision.refused {
            self.refused_calls.add(1);
        }
        if decision.source == Source::Fallback {
            self.local_calls.add(1);
        }
        self.decisions[decision.source as usize][usize::from(decision.refused)].increment(1);
        if decision.refused && behaviour.shadow {
            self.stats.count(Total::Shadowed);
        }
        if resolved.domain.is_none() {
            let series = self.stats.series.of_unknown_domain(&printable(&request.domain));
            series.add(Count::DomainNotFound, request.descriptors.len() as u64);
        }
        for ((status, descriptor), &rule) in
            decision.statuses.iter().zip(&request.descriptors).zip(&resolved.rules)
        {
            if resolved.brings_tickets && descriptor.ticket().is_some() {
                continue;
            }
            let Some(domain) =
                resolved.domain.filter(|_| rule.is_some() || descriptor.limit.is_some())
            else {
                self.unmatched[usize::from(resolved.domain.is_some())].increment(1);
                self.recent.unmatched(&request.domain, &descriptor.entries);
                continue;
            };
            let own =
                rule.map(|rule| rule.series.get_or_init(|| self.stats.series.of_rule(rule.name())));
            if let Some(own) = own.filter(|_| !descriptor.refund) {
                own.add(if status.is_over() { Count::Refused } else { Count::Admitted }, 1);
            }
            let detailed = self.detailed(rules, domain, rule, descriptor);
            if let Some(series) = detailed.as_ref().or(own) {
                count(series, status, decision.source, behaviour.near_ratio);
            }
            if let Some((rule, series)) = rule.zip(own) {
                self.note_slots(rules, status, descriptor, (rule, series));
            }
            self.notice(decided, status, descriptor, rule, behaviour);
        }
        if tracing::enabled!(tracing::Level::DEBUG) && self.debug_lines.allows() {
            let descriptors: Vec<_> =
                request.descriptors.iter().take(8).map(|own| rules.show(&own.entries)).collect();
            let (domain, source) = (printable(&request.domain), decision.source.name());
            tracing::debug!(domain, ?descriptors, refused = decision.refused, source, "decided");
        }
    }

    /// The series named after a descriptor's values, if it is to have one. Past the cap, its hits
    /// are pooled on the rule's own series, or on one for the domain.
    fn detailed(
        &self,
        rules: &Rules,
        domain: &Domain,
        rule: Option<&Rule>,
        descriptor: &Descriptor,
    ) -> Option<Arc<Series>> {
        let model = match descriptor.limit {
            Some(_) => None,
            None => Some(rule.filter(|rule| rule.detailed)?),
        };
        self.stats.series.detailed(rules.detailed_name(domain, model, &descriptor.entries)).or_else(
            || {
                let pool =
                    || Name { domain: domain.name.clone(), levels: vec![(OTHER.into(), None)] };
                rule.is_none().then(|| self.stats.series.of_rule(pool()))
            },
        )
    }

    fn note_slots(
        &self,
        rules: &Rules,
        status: &Status,
        descriptor: &Descriptor,
        (rule, series): (&Rule, &Arc<Series>),
    ) {
        for slots in status.readings.iter().filter(|reading| reading.limit.is_in_flight()) {
            let in_use = slots.allowance - slots.remaining;
            // A rule keeps its series through a reload.
            self.fullest.saw(Arc::as_ptr(series).addr(), in_use, || Peak {
                domain: printable(&*rule.domain),
                rule: rule.name().path(),
                descriptor: rules.show(&descriptor.entries),
                in_use,
                slots: slots.allowance,
            });
        }
    }

    /// Notes a descriptor that is over its limit, or in overage.
    fn notice(
        &self,
        decided: Decided,
        status: &Status,
        descriptor: &Descriptor,
        rule: Option<&Rule>,
        behaviour: &Behaviour,
    ) {
        let Some(reading) = status.shown().filter(|reading| reading.refused || reading.overage)
        else {
            return;
        };
        let Decided { rules, request, decision, .. } = decided;
        let domain = || printable(&request.domain);
        if reading.refused {
            // A limit that the call brings has a counter of its own.
            let own = descriptor
                .limit
                .map_or(0, |own| u128::from(own.multiplier.max(1)) << 8 | own.unit as u128);
            self.recent.refused(status.demand.identity ^ own, || Refused {
                typed: rules.typed(&descriptor.entries),
                own_limit: descriptor.limit.map(OwnLimit::typed),
                ..(domain(), rules.show(&descriptor.entries)).into()
            });
        }
        let Some(events) = &self.events else { return };
        events.emit(|| {
            let event = match reading.refused {
                false => "overage",
                true if status.is_refused() && !behaviour.shadow => "over_limit",
                true => "shadow",
            };
            let mut line = json!({
                "time": jiff::Timestamp::now().to_string(),
                "event": event,
                "domain": domain(),
                "descriptor": rules.show(&descriptor.entries),
                "rule": rule.map(|rule| rule.name().path()),
                "limit": reading.describe(),
                "hits": status.demand.hits,
                "reset_seconds": reading.reset_seconds(),
                "source": decision.source.name(),
            });
            if let Some(bar) = reading.standing.bar {
                line["cause"] = if bar.is_ban { "ban" } else { "override" }.into();
            }
            line
        });
    }
}

/// Splits a descriptor's hits as envoyproxy/ratelimit does.
fn count(series: &Series, status: &Status, source: Source, near_ratio: f32) {
    let Some(&Reading { limit, allowance, before, refused, overage, .. }) = status.shown() else {
        if status.unlimited && !status.demand.refund {
            series.add(Count::Total, status.demand.hits);
            series.add(Count::Within, status.demand.hits);
        }
        return;
    };
    let hits = limit.cost_of(status.demand.hits);
    if status.demand.refund {
        return series.add(Count::Refunded, hits);
    }
    let (after, near) = (before.saturating_add(hits), (allowance as f32 * near_ratio) as u64);
    let beyond = after.saturating_sub(allowance.max(before));
    series.add(Count::Total, hits);
    if !refused {
        series.add(Count::Within, hits);
        series.add(Count::Near, after.saturating_sub(near.max(before)));
        series.add(Count::Overage, if overage { beyond } else { 0 });
        return;
    }
    // A call can be refused with room left: for its turn, or because Redis is away.
    let over = if beyond > 0 { beyond } else { hits };
    series.add(Count::Over, over);
    series.add(Count::Remembered, if source == Source::Remembered { over } else { 0 });
    series.add(Count::Near, allowance.saturating_sub(near.max(before)).min(hits - over));
    series.add(Count::Shadow, if status.demand.policy.shadow { over } else { 0 });
}
