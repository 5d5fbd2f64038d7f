//! A descriptor's `metadata`, as the protobuf value that Envoy is sent.

use prost_types::{ListValue, Struct, value::Kind};

use super::{
    fields::{self, Field},
    yaml::{Node, Value},
};

pub fn read(field: Field) -> Option<Struct> {
    match convert(field.node).kind {
        Some(Kind::StructValue(metadata)) => Some(metadata),
        _ => field.error("`metadata` must be a map"),
    }
}

fn convert(node: &Node) -> prost_types::Value {
    let kind = match &node.value {
        Value::Null => Kind::NullValue(0),
        Value::Scalar { text, plain } => {
            let numeric =
                text.starts_with(|first: char| first.is_ascii_digit() || "+-.".contains(first));
            let number = fields::number(text, true).filter(|_| numeric).map(Kind::NumberValue);
            let typed = fields::boolean(text).map(Kind::BoolValue).or(number);
            typed.filter(|_| *plain).unwrap_or_else(|| Kind::StringValue(text.to_string()))
        }
        Value::List(items) => {
            Kind::ListValue(ListValue { values: items.iter().map(convert).collect() })
        }
        Value::Map(pairs) => {
            let field = |(key, value): &(Node, Node)| {
                (key.text().unwrap_or_default().into(), convert(value))
            };
            Kind::StructValue(Struct { fields: pairs.iter().map(field).collect() })
        }
    };
    kind.into()
}
