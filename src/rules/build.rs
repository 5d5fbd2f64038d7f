//! From sources to [`Rules`], checked as one set.

use std::{cell::RefCell, rc::Rc, sync::Arc};

use foldhash::{HashMap, HashSet};

use super::{
    Controller, Domain, Options, Place, Report, Response, Rules, descriptor, fallbacks,
    fields::{self, Fields, Reader},
    limit::Scope,
    manifest, printable,
    problem::suggestion,
    text,
    values::Keys,
    yaml::{self, Node, Value},
};

pub const FIELDS: [&str; 6] =
    ["domain", "descriptors", "defaults", "response", "keys", "controllers"];

#[derive(Clone, PartialEq)]
pub enum Source {
    File {
        name: Arc<str>,
        bytes: Vec<u8>,
    },
    /// One document that arrived as data.
    Data {
        name: Arc<str>,
        document: serde_json::Value,
    },
}

/// The rules, unless the report has errors.
pub fn load(sources: &[Source], options: &Options) -> (Option<Rules>, Report) {
    let report = RefCell::new(Report::default());
    let fail = |file: &Arc<str>, line, column, message| {
        report.borrow_mut().add(true, Place { file: file.clone(), line }, column, message);
    };
    let texts: Vec<Option<String>> = (sources.iter())
        .map(|source| match source {
            Source::File { name, bytes } => {
                let text = text::decode(bytes).map_err(|(line, cause)| fail(name, line, 0, cause));
                text.ok().map(yaml::separate_comments)
            }
            Source::Data { .. } => None,
        })
        .collect();
    let parsed: Vec<(Reader, Vec<Node>)> = (sources.iter().zip(&texts))
        .map(|(source, text)| {
            let (Source::File { name, .. } | Source::Data { name, .. }) = source;
            let documents = match (source, text.as_deref().map(yaml::parse)) {
                (Source::Data { document, .. }, _) => vec![Node::from_json(document)],
                (_, Some(Ok(mut documents))) => {
                    documents.retain(|document| !matches!(document.value, Value::Null));
                    // An error, since a file caught half written must not lift its limits.
                    if documents.is_empty() {
                        fail(
                            name,
                            0,
                            0,
                            "the file has no `domain`: it is empty or holds only comments".into(),
                        );
                    }
                    documents
                }
                (_, Some(Err(error))) => {
                    fail(name, error.line, error.column, error.message);
                    Vec::new()
                }
                (_, None) => Vec::new(),
            };
            (Reader { file: name.clone(), report: &report }, documents)
        })
        .collect();

    let reader = Reader { file: fallbacks::NAME.into(), report: &report };
    let documents = yaml::parse(options.defaults.as_deref().unwrap_or_default())
        .map_err(|error| fail(&reader.file, error.line, error.column, error.message))
        .unwrap_or_default();
    let sections = fallbacks::read(&reader, &documents, &Scope::top(&reader, options, Rc::new([])));

    let rules = assemble(&parsed, &sections, options);
    let mut report = report.take();
    for ((reader, _), text) in parsed.iter().zip(&texts) {
        let own = report.problems.iter_mut().filter(|problem| problem.place.file == reader.file);
        for problem in own {
            let line = (problem.place.line as usize).checked_sub(1);
            // The entries of one manifest have one name, and each is blank in the others' lines.
            let excerpt = line.and_then(|line| text.as_ref()?.lines().nth(line));
            if let Some(excerpt) = excerpt.filter(|excerpt| !excerpt.is_empty()) {
                problem.excerpt = Some(excerpt.into());
            }
        }
    }
    report.problems.sort_by_key(|problem| (problem.place.file.clone(), problem.place.line));
    ((!report.has_errors()).then_some(rules), report)
}

/// `fallbacks` are the sections of `--rule-defaults`.
fn assemble<'a>(
    parsed: &'a [(Reader<'a>, Vec<Node<'a>>)],
    fallbacks: &Fields<'a>,
    options: &'a Options,
) -> Rules {
    let documents: Vec<(&Reader, &Node, Fields)> = (parsed.iter())
        .flat_map(|(reader, documents)| documents.iter().map(move |node| (reader, node)))
        .filter_map(|(reader, node)| {
            if manifest::is_one(node) {
                return reader.error(
                    node,
                    "this is a Kubernetes manifest; mount its ConfigMap, and give weir that folder",
                );
            }
            Some((reader, node, reader.fields(node, "a rule file", &FIELDS)?))
        })
        .collect();

    // Controllers and sensitive keys hold across files, so they come first.
    let (mut rules, mut controllers) =
        (Rules { options: options.clone(), ..Rules::default() }, Vec::<Controller>::new());
    for (reader, node, fields) in &documents {
        find_sensitive(node, &mut rules.sensitive);
        for node in fields.list("controllers") {
            match Controller::read(reader, node) {
                Some(new) if controllers.iter().any(|other| other.name == new.name) => {
                    reader.reject(
                        node,
                        format!("the controller `{}` is defined twice", new.name.escape_debug()),
                    );
                }
                new => controllers.extend(new),
            }
        }
    }
    let known = Rc::from(controllers.as_slice());
    // A domain may have several files, and what any of them says of it holds for all.
    let (mut keys, mut responding) = (HashMap::<_, Keys>::default(), HashSet::default());
    for (.., fields) in &documents {
        if let Some(section) = fields.get("keys") {
            keys.entry(fields.text("domain")).or_default().add(section);
        }
        responding.extend(fields.get("response").map(|_| fields.text("domain")));
    }
    let mut default_keys = Keys::default();
    fallbacks.get("keys").inspect(|&section| default_keys.add(section));
    for (reader, node, own) in &documents {
        let (name, fields) = (own.text("domain"), own.over(fallbacks));
        let scope = Scope::top(reader, options, Rc::clone(&known)).within(&fields);
        let fields = if responding.contains(&name) { own } else { &fields };
        add_document(&mut rules, &scope, node, fields, keys.get(&name).unwrap_or(&default_keys));
    }
    for (.., fields) in &documents {
        warn_of_idle_keys(&rules, fields);
    }
    if let Some((reader, ..)) = documents.first() {
        let report = &mut *reader.report.borrow_mut();
        for place in rules.domains.values_mut().filter_map(|domain| domain.root.compile().err()) {
            report.add(true, place, 0, "the regexes of this key are too large together".into());
        }
        warn_of_idle_replaces(&rules, report);
    }
    rules.controllers = controllers;
    rules
}

/// An entry of `keys` that no rule has is most likely misspelt.
fn warn_of_idle_keys(rules: &Rules, document: &Fields) -> Option<()> {
    let section = document.get("keys").filter(|keys| matches!(keys.node.value, Value::Map(_)))?;
    let mut all = Vec::new();
    rules.domain(document.text("domain")?)?.root.collect(&mut all);
    let used: HashSet<&str> =
        all.iter().flat_map(|rule| &rule.levels).map(|level| level.key.as_str()).collect();
    for (key, field) in section.entries()? {
        if !used.contains(printable(key).as_str()) {
            field.warn(format!("no rule of this domain has the key `{}`", printable(key)));
        }
    }
    Some(())
}

fn add_document<'a>(
    rules: &mut Rules,
    scope: &Scope<'a>,
    node: &Node,
    fields: &Fields<'a>,
    keys: &Keys,
) {
    let reader = scope.reader;
    let name = fields.text("domain").or_else(|| reader.error(node, "`domain` is missing or empty"));
    let name = name.unwrap_or_default();
    let node = fields.get("domain").map_or(node, |field| field.node);
    let fresh = || Domain {
        name: name.into(),
        response: Response::default(),
        keys: keys.clone(),
        root: Default::default(),
        place: reader.place(node),
    };
    let mut domain = match rules.domains.remove(name) {
        Some(domain) if scope.options.merge_domains => domain,
        Some(Domain { place, .. }) if !name.is_empty() => {
            let name = name.escape_debug();
            let message = format!(
                "duplicate domain `{name}`, already defined at {place}; MERGE_DOMAIN_CONFIG=true merges them"
            );
            reader.reject(node, message);
            fresh()
        }
        _ => fresh(),
    };
    if let Some(field) = fields.get("response")
        && let Some(response) = Response::read(field)
    {
        if ![Response::default(), response].contains(&domain.response) {
            field.reject("another file gives this domain a different `response`");
        }
        domain.response = response;
    }
    let parent = descriptor::Parent { rules, domain: &domain.name, keys, levels: &[] };
    descriptor::add_all(fields.list("descriptors"), scope, &parent, &mut domain.root);
    rules.domains.insert(name.into(), domain);
}

fn find_sensitive(node: &Node, keys: &mut HashSet<Box<[u8]>>) {
    let text = |name| node.get(name).and_then(Node::text);
    if text("sensitive").and_then(|text| fields::boolean(text.trim())) == Some(true) {
        keys.extend(text("key").map(|key| key.as_bytes().into()));
    }
    if let Some(Value::List(children)) = node.get("descriptors").map(|node| &node.value) {
        children.iter().for_each(|child| find_sensitive(child, keys));
    }
}

fn warn_of_idle_replaces(rules: &Rules, report: &mut Report) {
    for domain in rules.domains.values() {
        let mut all = Vec::new();
        domain.root.collect(&mut all);
        let limits = all.iter().flat_map(|rule| &rule.policy.limits);
        let names: HashSet<&str> = limits.map(|limit| limit.name.as_str()).collect();
        let replaced =
            all.iter().flat_map(|rule| rule.policy.replaces.iter().map(move |name| (rule, name)));
        for (rule, name) in replaced.filter(|(_, name)| !names.contains(name.as_str())).take(20) {
            let hint = suggestion(name, names.iter().copied()).unwrap_or_default();
            let message = format!(
                "`replaces` names `{}`, but no limit of the domain is called that{hint}",
                name.escape_debug()
            );
            report.add(false, rule.place.clone(), 0, message);
        }
    }
}
