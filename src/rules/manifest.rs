//! Finds the rule files in the ConfigMaps of Kubernetes manifests, such as Helm's output.

use std::sync::Arc;

use super::{
    Report, Source, printable, text,
    yaml::{self, Node, Value},
};

pub(super) fn is_one(document: &Node) -> bool {
    document.get("apiVersion").is_some() && document.get("kind").is_some()
}

/// Puts the rule files that each manifest holds in its place. Other sources stay.
pub fn unpack(sources: Vec<Source>) -> Result<Vec<Source>, Report> {
    let (mut unpacked, mut last_manifest) = (Vec::new(), None);
    for source in sources {
        match &source {
            Source::File { name, bytes } if let Some(files) = files_in(name, bytes)? => {
                unpacked.extend(files);
                last_manifest = Some(name.clone());
            }
            _ => unpacked.push(source),
        }
    }
    match last_manifest.filter(|_| unpacked.is_empty()) {
        Some(name) => Err(Report::of(
            name,
            "no ConfigMap here holds rules: none has an entry with `descriptors`",
        )),
        None => Ok(unpacked),
    }
}

/// `None` if it is no manifest.
fn files_in(name: &Arc<str>, bytes: &[u8]) -> Result<Option<Vec<Source>>, Report> {
    let Some(text) = text::decode(bytes).ok().filter(|text| text.contains("apiVersion")) else {
        return Ok(None);
    };
    let documents = match yaml::parse(&text) {
        Ok(documents)
            if documents.iter().any(is_one)
                && !documents.iter().any(|own| own.get("descriptors").is_some()) =>
        {
            documents
        }
        Err(_) if text.contains("{{") => {
            return Err(Report::of(
                name.clone(),
                "this looks like a template; render it first, as in `helm template . | weir check -`",
            ));
        }
        _ => return Ok(None),
    };
    let (lines, mut files): (Vec<&str>, _) = (text.lines().collect(), Vec::new());
    let objects = documents.iter().flat_map(|document| {
        match document.get("items").map(|items| &items.value) {
            Some(Value::List(items)) => &items[..],
            _ => std::slice::from_ref(document),
        }
    });
    for object in
        objects.filter(|object| object.get("kind").and_then(Node::text) == Some("ConfigMap"))
    {
        let Some(Value::Map(entries)) = object.get("data").map(|data| &data.value) else {
            continue;
        };
        let has_rules = entries.iter().any(|(_, value)| value.text().is_some_and(looks_like_rules));
        for (key, value) in entries.iter() {
            let rules = value.text().unwrap_or_default();
            // Such as one for which Helm rendered nothing.
            let is_empty_file = rules.trim().is_empty()
                && key.text().is_some_and(|name| name.ends_with(".yaml") || name.ends_with(".yml"));
            if !(looks_like_rules(rules) || has_rules && is_empty_file) {
                continue;
            }
            let starts_a_block = |line: &&str| {
                line.split(" #").next().is_some_and(|line| {
                    line.trim_end().trim_end_matches(['-', '+', '2', '4']).ends_with('|')
                })
            };
            files.push(
                if !is_empty_file
                    && lines.get((key.line as usize).wrapping_sub(1)).is_some_and(starts_a_block)
                {
                    // Blank lines make its numbers those of the manifest.
                    Source::File {
                        name: name.clone(),
                        bytes: ("\n".repeat(key.line as usize) + rules).into(),
                    }
                } else {
                    let entry = printable(key.text().unwrap_or_default());
                    Source::File {
                        name: format!("{name}:{}, in {entry}", key.line).into(),
                        bytes: rules.into(),
                    }
                },
            );
        }
    }
    Ok(Some(files))
}

/// It goes by the text, so that rules with a mistake in them are found too.
fn looks_like_rules(text: &str) -> bool {
    let text = text.to_ascii_lowercase();
    let has =
        |name: &str| text.contains(&format!("{name}:")) || text.contains(&format!("\"{name}\""));
    // Envoy's own configuration has `domain`, `descriptors` and `rate_limits` too.
    let is_envoys = text.contains("type.googleapis.com/") || text.contains("static_resources");
    !is_envoys && (has("descriptors") || has("domain") && (has("rate_limit") || has("rate_limits")))
}
