//! The JSON schema in the manual, against what loads.

use super::*;

/// Every field of the schema is one that loads, and the other way round; and a value at or just
/// past each of its bounds loads or is refused.
#[test]
fn the_schema_tells_the_truth() {
    use serde_json::{Value, json};
    let schema: Value =
        serde_json::from_str(include_str!("../../../docs/rules.schema.json")).unwrap();
    let signal = json!({"query": "q", "low": 0, "high": 1});
    let controller = json!({"name": "c", "prometheus": "http://p", "signals": [signal]});
    let descriptor =
        json!({"key": "k", "rate_limits": [{"unit": "second", "requests_per_unit": 1}]});
    let file = json!({"domain": "d", "defaults": {"ban": {"after": 1, "for": "1s"}}, "response": {}, "keys": {"k": {"as": "address"}}, "controllers": [controller], "descriptors": [descriptor]});
    for (definition, fields, place) in [
        ("", &build::FIELDS[..], ""),
        ("/definitions/descriptor", &descriptor::FIELDS, "/descriptors/0"),
        ("/definitions/limit", &limit::FIELDS, "/descriptors/0/rate_limits/0"),
        ("/definitions/defaults", limit::DEFAULT_FIELDS, "/defaults"),
        ("/definitions/response", &response::FIELDS, "/response"),
        ("/definitions/ban", &ban::FIELDS, "/defaults/ban"),
        ("/definitions/key", &values::FIELDS, "/keys/k"),
        ("/definitions/controller", &controller::FIELDS, "/controllers/0"),
        ("/definitions/signal", &controller::SIGNAL_FIELDS, "/controllers/0/signals/0"),
    ] {
        let properties = schema.pointer(definition).unwrap()["properties"].as_object().unwrap();
        assert_eq!(
            properties.keys().map(String::as_str).collect::<HashSet<_>>(),
            fields.iter().copied().collect()
        );
        for (name, property) in properties {
            let loads = |value: Value| {
                let mut file = file.clone();
                let fields = file.pointer_mut(place).unwrap();
                if name == "in_flight" {
                    *fields = json!({});
                }
                fields[name] = value;
                report(file.to_string()).0
            };
            for choice in property["enum"].as_array().into_iter().flatten() {
                assert!(loads(choice.clone()) && !loads("other".into()), "{name}: {choice}");
            }
            let step = if property["type"] == "integer" { 1.0 } else { 1e-7 };
            for (bound, step) in [("minimum", -step), ("maximum", step)] {
                let true_to = |bound: f64| loads(bound.into()) && !loads((bound + step).into());
                assert!(property[bound].as_f64().is_none_or(true_to), "{name}: {bound}");
            }
        }
    }
}
