//! The rule reader, and then all that the server and the commands do with the rules.

use super::{Target, texts};
use crate::{
    limiter::{Call, Plan},
    rules::{self, Descriptor, Entry, Options, Request, Source},
    store::Memory,
};

pub const RULES: Target = Target { name: "rules", run, seeds };

fn run(bytes: &[u8]) {
    let source = Source::File { name: "f".into(), bytes: bytes.into() };
    let (rules, report) = rules::load(&[source], &Options::default());
    assert_eq!(rules.is_none(), report.has_errors(), "{report}");
    _ = (report.to_string(), report.summary());
    let (Some(rules), memory) = (rules, Memory::new(100)) else { return };
    for rule in rules.all().into_iter().take(20) {
        let entry = |(key, value): (String, Option<String>)| Entry {
            key: key.into(),
            value: value.unwrap_or_default().into(),
        };
        let entries: Vec<_> = rule.name().levels.into_iter().map(entry).collect();
        _ = (rule.policy.to_string(), rules.explain(&rule.domain, &entries));
        let descriptors = vec![Descriptor { entries, ..Descriptor::default() }];
        let request = Request { domain: rule.domain.to_string(), descriptors, hits: 2 };
        let (resolved, call) = (rules.resolve(&request), Call::new(1.8e15, None, false));
        let plan = Plan::new(&resolved.demands, call);
        let outcome = memory.decide(&plan.items, call.now);
        assert_eq!(plan.conclude(&outcome).statuses.len(), 1);
    }
}

fn seeds() -> Vec<Vec<u8>> {
    texts(&[
        include_str!("../../config/example.yaml"),
        include_str!("../../config/layers.yaml"),
        include_str!("../../config/llm.yaml"),
        include_str!("../../config/login.yaml"),
        include_str!("../../config/plan.yaml"),
        include_str!("../../config/tiers.yaml"),
        "domain: d\ndescriptors:\n- &a {key: k, value: a*, metadata: {m: [1, x]}}\n- {<<: *a, value: b}\n---\n",
        "{domain: d, keys: {k: {as: path}, a: {as: address}}, descriptors: [{key: k, regex: '/(a|b){2}.*'}, {key: a}]}",
        r#"{"domain": "d", "descriptors": [{"key": "k", "cidr": "::/0", "rate_limit": {"unlimited": true}}]}"#,
    ])
}
