//! Rules from an xDS server: state-of-the-world ADS.

use std::{sync::Arc, time::Duration};

use anyhow::{Result, anyhow};
use prost::Message;
use prost_types::{Any, Struct, value::Kind};
use serde_json::{Value, json};
use tokio::{sync::mpsc, task::spawn_blocking, time::sleep};

use crate::server::{
    App,
    grpc::dial::dial,
    wire::protos::{
        envoy::{
            config::core::v3::Node,
            service::discovery::v3::{
                DiscoveryRequest,
                aggregated_discovery_service_client::AggregatedDiscoveryServiceClient,
                discovery_request::ErrorDetail,
            },
        },
        ratelimit::config::ratelimit::v3::{RateLimitConfig, RateLimitDescriptor},
    },
};
use crate::{
    rules::{Options, Report, Source},
    settings::Xds,
};

const TYPE_URL: &str = "type.googleapis.com/ratelimit.config.ratelimit.v3.RateLimitConfig";

/// The longest backoff while there are no rules, and so nothing is limited.
const WITHOUT_RULES: Duration = Duration::from_secs(1);

struct Client {
    app: Arc<App>,
    settings: Xds,
    options: Options,
    /// The last version accepted.
    version: String,
    /// Whether the current stream has brought a response.
    answered: bool,
}

pub async fn follow(app: Arc<App>, settings: Xds, options: Options) {
    let mut backoff = settings.first_backoff;
    let mut client = Client { app, settings, options, version: String::new(), answered: false };
    loop {
        let Err(error) = client.stream().await;
        let Xds { first_backoff, last_backoff, growth, jitter, address, .. } = &client.settings;
        if std::mem::take(&mut client.answered) {
            backoff = *first_backoff;
        }
        let longest =
            if client.app.service.rules.load().is_some() { *last_backoff } else { WITHOUT_RULES };
        let wait =
            backoff.min(longest).mul_f64(if *jitter { 0.5 + fastrand::f64() / 2.0 } else { 1.0 });
        tracing::warn!(server = address, cause = format!("{error:#}"), retry_in = ?wait, "no xDS stream; the rules in force stay");
        sleep(wait).await;
        backoff = backoff.mul_f64(*growth).min(*last_backoff);
    }
}

impl Client {
    async fn stream(&mut self) -> Result<std::convert::Infallible> {
        let channel = dial(&self.settings.address, self.settings.tls.as_ref()).await?;
        let mut ads = AggregatedDiscoveryServiceClient::new(channel)
            .max_decoding_message_size(self.settings.most_bytes);
        let (requests, mut queue) = mpsc::channel(4);
        requests.send(self.request(String::new(), None)).await?;
        let mut call =
            tonic::Request::new(futures_util::stream::poll_fn(move |cx| queue.poll_recv(cx)));
        *call.metadata_mut() = self.settings.headers.clone();
        let mut responses =
            ads.stream_aggregated_resources(call).await.map_err(explain)?.into_inner();
        let mut refused = None;
        loop {
            let response = responses.message().await.map_err(explain)?;
            let response = response.ok_or_else(|| anyhow!("the server ended the stream"))?;
            if response.type_url != TYPE_URL {
                continue;
            }
            self.answered = true;
            // Some servers answer a NACK with the same version at once, over and over.
            if refused.as_ref() == Some(&response.version_info) {
                sleep(self.settings.first_backoff.min(Duration::from_secs(1))).await;
            }
            let (app, options) = (self.app.clone(), self.options.clone());
            let load = move || {
                let sources: Result<Vec<_>, _> = response.resources.iter().map(source).collect();
                super::apply(&app, sources.and_then(|sources| super::build(&sources, &options)))
            };
            let error = spawn_blocking(load).await?.err();
            match error {
                Some(_) => refused = Some(response.version_info),
                None => (self.version, refused) = (response.version_info, None),
            }
            requests.send(self.request(response.nonce, error)).await?;
        }
    }

    fn request(&self, response_nonce: String, error: Option<String>) -> DiscoveryRequest {
        let metadata = self
            .settings
            .node_metadata
            .iter()
            .map(|(key, value)| (key.clone(), value.clone().into()));
        let metadata = Some(Struct { fields: metadata.collect() });
        DiscoveryRequest {
            version_info: self.version.clone(),
            node: Some(Node {
                id: self.settings.node_id.clone(),
                metadata,
                user_agent_name: "weir".into(),
            }),
            type_url: TYPE_URL.into(),
            response_nonce,
            error_detail: error
                .map(|message| ErrorDetail { code: tonic::Code::InvalidArgument as i32, message }),
        }
    }
}

fn explain(status: tonic::Status) -> anyhow::Error {
    let too_large = status.message().contains("message length too large");
    let hint = if too_large { "; raise XDS_CLIENT_MAX_MSG_SIZE_IN_BYTES" } else { "" };
    anyhow!("{:?}: {}{hint}", status.code(), status.message())
}

/// A resource as the rule file that it stands for, so that both are checked by the same code.
fn source(resource: &Any) -> Result<Source, Report> {
    let config =
        (resource.type_url == TYPE_URL).then(|| RateLimitConfig::decode(&resource.value[..]).ok());
    let config =
        config.flatten().ok_or_else(|| Report::of("xDS", "a resource is not a RateLimitConfig"))?;
    let document =
        json!({"domain": config.domain, "descriptors": descriptors(&config.descriptors)});
    Ok(Source::Data { name: format!("xDS resource {:?}", config.name).into(), document })
}

fn descriptors(list: &[RateLimitDescriptor]) -> Value {
    let descriptor = |descriptor: &RateLimitDescriptor| {
        let limit = descriptor.rate_limit.as_ref().map(|limit| {
            json!({
                "unit": limit.unit().as_str_name(),
                "requests_per_unit": limit.requests_per_unit,
                "unlimited": limit.unlimited,
                "name": limit.name,
                "replaces": limit.replaces.iter().map(|other| json!({"name": other.name})).collect::<Value>(),
            })
        });
        let mut fields = json!({
            "key": descriptor.key,
            "value": descriptor.value,
            "shadow_mode": descriptor.shadow_mode,
            "detailed_metric": descriptor.detailed_metric,
            "quota_mode": descriptor.quota_mode,
        });
        // Moved in, since `json!` would copy each subtree once for every level above it.
        fields["rate_limit"] = limit.into();
        fields["descriptors"] = descriptors(&descriptor.descriptors);
        fields["metadata"] = descriptor.metadata.as_ref().map(object).into();
        fields
    };
    list.iter().map(descriptor).collect()
}

fn object(fields: &Struct) -> Value {
    fields.fields.iter().map(|(name, field)| (name.as_str(), value(field))).collect()
}

fn value(field: &prost_types::Value) -> Value {
    match &field.kind {
        None | Some(Kind::NullValue(_)) => Value::Null,
        Some(Kind::NumberValue(number)) => (*number).into(),
        Some(Kind::StringValue(text)) => text.as_str().into(),
        Some(Kind::BoolValue(flag)) => (*flag).into(),
        Some(Kind::StructValue(fields)) => object(fields),
        Some(Kind::ListValue(list)) => list.values.iter().map(value).collect(),
    }
}
