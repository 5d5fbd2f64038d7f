//! `--rule-defaults`: sections of a rule file, for every domain that lacks them.

use super::{
    fields::{Fields, Reader},
    limit::{DEFAULT_FIELDS, Scope},
    response::Response,
    yaml::Node,
};

pub const NAME: &str = "--rule-defaults";
const FIELDS: [&str; 3] = ["defaults", "response", "keys"];

/// The sections that `documents` give. They are checked here, since no domain may come to use them.
pub fn read<'a>(reader: &'a Reader<'a>, documents: &'a [Node<'a>], top: &Scope<'a>) -> Fields<'a> {
    if let Some(second) = documents.get(1) {
        reader.reject(second, "only one document is allowed");
    }
    let fields = documents.first().and_then(|node| reader.only_fields(node, NAME, &FIELDS));
    let fields = fields.unwrap_or_default();
    let defaults = fields.get("defaults").and_then(|field| field.fields(DEFAULT_FIELDS));
    match defaults.and_then(|defaults| defaults.get("adaptive")) {
        Some(field) => field.reject("`adaptive` names a controller, which only a rule file can"),
        None => _ = top.within(&fields),
    }
    fields.get("response").map(Response::read);
    fields
}
