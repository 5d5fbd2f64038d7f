//! `/api/overrides` and `/api/bans`.

use std::{iter::once, sync::Arc};

use axum::{
    Extension, Json,
    body::Body,
    extract::State,
    http::{HeaderMap, StatusCode},
    response::Response,
};
use serde::{Deserialize, Serialize};
use tokio::task::spawn_blocking;

use super::{Admin, Refusal, sync_board};
use crate::{
    limiter::{Limit, Policy, override_id},
    rules::{Descriptor, Entry, Request, Rules, printable},
    server::{
        bounds::Charge,
        call::Service,
        herald::Listed,
        http::{aside, body, failure},
        wire,
    },
    settings::duration,
    store::{
        board::{About, Board, Effect, Full, MOST_OVERRIDES, Override, Record},
        local_now,
    },
};

const MOST_OF_A_NOTE: usize = 128;

/// The body that sets or removes overrides. Removing takes only the first three fields.
#[derive(Default, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Change {
    pub domain: String,
    pub descriptors: Vec<Typed>,
    pub name: Option<String>,
    pub limit: Option<u32>,
    pub unlimited: bool,
    pub r#for: Option<String>,
    pub note: Option<String>,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Typed {
    entries: Vec<Pair>,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct Pair {
    key: String,
    #[serde(default)]
    value: String,
}

#[derive(Serialize, Deserialize)]
pub struct Overrides {
    pub overrides: Vec<Listed>,
    /// Those that were in force until the new ones were set.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub replaced: Vec<Listed>,
}

fn bad(cause: impl std::fmt::Display) -> Refusal {
    (StatusCode::BAD_REQUEST, format!("{cause}\n"))
}

fn listed(records: Vec<Record>) -> Vec<Listed> {
    records.into_iter().map(Listed::from).collect()
}

pub(super) async fn overrides(
    State(admin): State<Arc<Admin>>,
    headers: HeaderMap,
) -> Result<Response, Refusal> {
    admin.check_sight(&headers)?;
    let list = move || admin.app.service.store.board().list(Effect::is_override, local_now());
    Ok(aside(move || Json(Overrides { overrides: listed(list()), replaced: Vec::new() })).await)
}

pub(super) async fn bans(
    State(admin): State<Arc<Admin>>,
    headers: HeaderMap,
) -> Result<Response, Refusal> {
    #[derive(Serialize)]
    struct Bans {
        bans: Vec<Listed>,
    }
    admin.check_sight(&headers)?;
    let list = move || admin.app.service.store.board().list(Effect::is_ban, local_now());
    Ok(aside(move || Json(Bans { bans: listed(list()) })).await)
}

pub(super) async fn set(
    State(admin): State<Arc<Admin>>,
    Extension(charge): Extension<Arc<Charge>>,
    headers: HeaderMap,
    body: Body,
) -> Result<Json<Overrides>, Refusal> {
    admin.check_token(&headers)?;
    let (service, mut charge) = (&admin.app.service, charge.another(0));
    let change = read(service, body, &mut charge).await?;
    let wanted = change.overrides(&*service.rules().map_err(failure)?)?;
    let set = move |board: &Board| {
        let replaced =
            wanted.iter().filter_map(|new| board.in_force(new.id, local_now())).collect();
        let set = board.set_overrides(wanted, local_now()).map_err(|Full| {
            let cause = format!("there is room for {MOST_OVERRIDES} overrides, and as many that ended within a day\n");
            (StatusCode::INSUFFICIENT_STORAGE, cause)
        })?;
        Ok(Overrides { overrides: listed(set), replaced: listed(replaced) })
    };
    apply(service, "override_set", set).await
}

pub(super) async fn remove(
    State(admin): State<Arc<Admin>>,
    Extension(charge): Extension<Arc<Charge>>,
    headers: HeaderMap,
    body: Body,
) -> Result<Json<Overrides>, Refusal> {
    admin.check_token(&headers)?;
    let (service, mut charge) = (&admin.app.service, charge.another(0));
    let (change, rules) =
        (read(service, body, &mut charge).await?, service.rules().map_err(failure)?);
    let remove = move |board: &Board| {
        let found = change.find(&rules, board)?;
        for record in &found {
            board.remove_override(record.id, local_now());
        }
        Ok(Overrides { overrides: listed(found), replaced: Vec::new() })
    };
    apply(service, "override_removed", remove).await
}

async fn read(service: &Service, body: Body, charge: &mut Charge) -> Result<Change, Refusal> {
    let (text, _) = body::text(body, charge, &service.bounds).await.map_err(failure)?;
    let change: Change =
        serde_json::from_slice(&text).map_err(|error| bad(wire::without_values(&error)))?;
    match change.domain.is_empty() || change.descriptors.is_empty() {
        true => Err(bad("`domain` and `descriptors` are needed")),
        false => Ok(change),
    }
}

/// Makes a change, on another thread as it may search the board. None is begun while Redis is away,
/// when it would hold on this replica alone.
async fn apply(
    service: &Service,
    event: &str,
    change: impl FnOnce(&Board) -> Result<Overrides, Refusal> + Send + 'static,
) -> Result<Json<Overrides>, Refusal> {
    sync_board(&service.store).await?;
    let (store, herald, event) =
        (service.store.clone(), service.recorder.herald.clone(), event.to_owned());
    let changed = spawn_blocking(move || {
        let changed = change(store.board())?;
        changed.overrides.iter().for_each(|listed| herald.changed(&event, listed));
        Ok(changed)
    });
    let overrides =
        changed.await.map_err(|error| (StatusCode::INTERNAL_SERVER_ERROR, error.to_string()))??;
    match service.store.sync_board().await {
        true => Ok(Json(overrides)),
        false => {
            let cause = "Redis did not confirm the change; it holds on this replica, and goes out when Redis is back\n";
            Err((StatusCode::SERVICE_UNAVAILABLE, cause.into()))
        }
    }
}

impl FromIterator<(String, String)> for Typed {
    fn from_iter<I: IntoIterator<Item = (String, String)>>(pairs: I) -> Self {
        Self { entries: pairs.into_iter().map(|(key, value)| Pair { key, value }).collect() }
    }
}

impl Change {
    fn request(&self) -> Request {
        let entry = |Pair { key, value }: &Pair| Entry {
            key: key.clone().into(),
            value: value.clone().into(),
        };
        let descriptor = |typed: &Typed| Descriptor {
            entries: typed.entries.iter().map(entry).collect(),
            ..Descriptor::default()
        };
        Request {
            domain: self.domain.clone(),
            descriptors: self.descriptors.iter().map(descriptor).collect(),
            hits: 0,
        }
    }

    fn overrides(&self, rules: &Rules) -> Result<Vec<Override>, Refusal> {
        if self.limit.is_some() == self.unlimited {
            return Err(bad("give either `limit` or `unlimited`"));
        } else if self.note.as_ref().is_some_and(|note| note.len() > MOST_OF_A_NOTE) {
            return Err(bad(format!("the note is longer than {MOST_OF_A_NOTE} bytes")));
        }
        let life = self
            .r#for
            .as_deref()
            .map(duration)
            .transpose()
            .map_err(|cause| bad(format!("`for` {cause}")))?;
        if life.is_some_and(|life| life.is_zero()) {
            return Err(bad("`for` must be above 0"));
        }
        let request = self.request();
        let (resolved, mut overrides) = (rules.resolve(&request), Vec::new());
        for (descriptor, demand) in
            resolved.as_read(&request).descriptors.iter().zip(&resolved.demands)
        {
            let about = rules.about(&self.domain, descriptor);
            let fault = rules
                .mismatch(&self.domain, &descriptor.entries)
                .or_else(|| self.misfit(&demand.policy));
            if let Some(fault) = fault {
                return Err(bad(format!("{}: {fault}", about.descriptor)));
            }
            let (name, note) =
                (self.name.as_ref().map(printable), self.note.as_ref().map(printable));
            let id = override_id(demand.identity, self.name.as_deref());
            let is_meant =
                |limit: &&Limit| self.name.as_ref().is_none_or(|name| *name == limit.label());
            overrides.push(Override {
                id,
                global: demand.policy.limits.iter().filter(is_meant).any(|limit| limit.global),
                size: self.limit,
                life,
                about: About { name, note, ..about },
            });
        }
        Ok(overrides)
    }

    /// Why this cannot be an override of `policy`.
    fn misfit(&self, policy: &Policy) -> Option<String> {
        let labels: Vec<String> = policy.limits.iter().map(Limit::label).collect();
        let list = labels.iter().map(printable).collect::<Vec<_>>().join(", ");
        match &self.name {
            _ if labels.is_empty() => Some("its rule has no limit to override".into()),
            Some(name) if !labels.contains(name) => {
                Some(format!("no limit has that name; there are: {list}"))
            }
            Some(_) if self.unlimited && policy.additive => {
                Some("its limits add up, so only all of them can be exempt".into())
            }
            None if labels.len() > 1 && self.limit.is_some_and(|size| size > 0) => {
                Some(format!("name one of its limits: {list}"))
            }
            _ => None,
        }
    }

    /// The overrides that are meant. One whose rule has changed since is found by its text in the list.
    fn find(&self, rules: &Rules, board: &Board) -> Result<Vec<Record>, Refusal> {
        let (request, now, name) = (self.request(), local_now(), self.name.as_ref().map(printable));
        let (resolved, mut found, mut all) = (rules.resolve(&request), Vec::new(), None);
        for (index, descriptor) in resolved.as_read(&request).descriptors.iter().enumerate() {
            let (demand, about) = (&resolved.demands[index], rules.about(&self.domain, descriptor));
            let labels =
                once(None).chain(demand.policy.limits.iter().map(|limit| Some(limit.label())));
            let ids = labels.map(|label| override_id(demand.identity, label.as_deref()));
            let is_named = |record: &Record| name.is_none() || record.about.name == name;
            let mut own: Vec<_> =
                ids.filter_map(|id| board.in_force(id, now)).filter(is_named).collect();
            if own.is_empty() {
                let typed = Rules::default().show(&request.descriptors[index].entries);
                let is_meant = |record: &Record| {
                    record.about.domain == about.domain
                        && [&about.descriptor, &typed].contains(&&record.about.descriptor)
                };
                let all: &Vec<Record> =
                    all.get_or_insert_with(|| board.list(Effect::is_override, now));
                own.extend(
                    all.iter().filter(|record| is_meant(record) && is_named(record)).cloned(),
                );
            }
            if own.is_empty() {
                return Err((
                    StatusCode::NOT_FOUND,
                    format!("{} has no such override\n", about.descriptor),
                ));
            }
            found.append(&mut own);
        }
        Ok(found)
    }
}
