//! `weir call`.

use std::{io::Write, path::PathBuf, time::Duration};

use anyhow::{Context, Result, anyhow};
use clap::Args;
use prost_types::value::Kind;

use super::descriptors::Sent;
use crate::{
    server::{
        grpc::dial::dial,
        wire::{
            self, RateLimitResponse,
            protos::envoy::service::ratelimit::v3::rate_limit_service_client::RateLimitServiceClient,
            rate_limit_response::DescriptorStatus,
        },
    },
    settings::duration,
    tls::{ClientTls, Identity},
};

#[derive(Args)]
pub struct Call {
    /// The server's gRPC address, or unix:PATH
    #[arg(long, default_value = "127.0.0.1:8081", value_name = "HOST:PORT")]
    addr: String,
    /// Hits for each descriptor; 0 asks without spending [default: 1]
    #[arg(long, value_name = "N")]
    hits: Option<u64>,
    /// Give the hits back
    #[arg(long)]
    refund: bool,
    /// Print the response as JSON
    #[arg(long)]
    json: bool,
    #[arg(long, default_value = "10s", value_name = "DURATION", value_parser = duration)]
    timeout: Duration,
    /// Use TLS. Implied by --cacert and --cert
    #[arg(long)]
    tls: bool,
    /// Trust this CA too
    #[arg(long, value_name = "PATH")]
    cacert: Option<PathBuf>,
    /// The client's certificate
    #[arg(long, value_name = "PATH", requires = "key")]
    cert: Option<PathBuf>,
    /// The client's private key
    #[arg(long, value_name = "PATH", requires = "cert")]
    key: Option<PathBuf>,
    #[command(flatten)]
    sent: Sent,
}

impl Call {
    pub fn run(self, out: &mut impl Write) -> Result<()> {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        let response =
            runtime.block_on(async { tokio::time::timeout(self.timeout, self.ask()).await });
        let response = response
            .ok()
            .with_context(|| format!("{} did not answer in {:?}", self.addr, self.timeout))??;
        if self.json {
            return Ok(writeln!(out, "{}", wire::to_json("RateLimitResponse", &response)?)?);
        }
        writeln!(out, "{}", response.overall_code().as_str_name())?;
        for (descriptor, status) in self.sent.typed.descriptors.iter().zip(&response.statuses) {
            let code = status.code().as_str_name();
            match descriptor.split_once('=') {
                Some((key @ ("weir_release" | "weir_settle"), _)) => {
                    writeln!(out, "  {key}: {code}")?
                }
                _ => writeln!(out, "  {descriptor}: {code}, {}", describe(status))?,
            }
        }
        for header in &response.response_headers_to_add {
            writeln!(out, "  header {}: {}", header.key, header.value)?;
        }
        for header in &response.request_headers_to_add {
            writeln!(out, "  header for the upstream {}: {}", header.key, header.value)?;
        }
        let own = response
            .dynamic_metadata
            .as_ref()
            .and_then(|all| all.fields.get("weir")?.kind.as_ref());
        if let Some(Kind::StructValue(own)) = own {
            for (name, value) in &own.fields {
                match &value.kind {
                    Some(Kind::StringValue(text)) if name == "ticket" => {
                        writeln!(out, "  ticket {text}")?
                    }
                    Some(Kind::StringValue(text)) => {
                        writeln!(out, "  metadata {name}: {}", text.escape_debug())?
                    }
                    Some(Kind::NumberValue(number)) => {
                        writeln!(out, "  metadata {name}: {number}")?
                    }
                    Some(Kind::BoolValue(flag)) => writeln!(out, "  metadata {name}: {flag}")?,
                    _ => {}
                }
            }
        }
        if !response.raw_body.is_empty() {
            writeln!(out, "  body {}", String::from_utf8_lossy(&response.raw_body))?;
        }
        Ok(())
    }

    async fn ask(&self) -> Result<RateLimitResponse> {
        let mut message = self.sent.request()?;
        for descriptor in &mut message.descriptors {
            (descriptor.hits_addend, descriptor.is_negative_hits) = (self.hits, self.refund);
        }
        let identity =
            self.cert.clone().zip(self.key.clone()).map(|(cert, key)| Identity { cert, key });
        let tls = (self.tls || self.cacert.is_some() || identity.is_some()).then(|| ClientTls {
            ca: self.cacert.clone(),
            identity,
            ..ClientTls::default()
        });
        let mut client = RateLimitServiceClient::new(dial(&self.addr, tls.as_ref()).await?);
        let mut request = tonic::Request::new(message);
        request.set_timeout(self.timeout);
        let response = client.should_rate_limit(request).await;
        let failure = |status: tonic::Status| {
            // A status that the server has sent has no cause beneath it.
            let hint = match std::error::Error::source(&status) {
                Some(_) if tls.is_none() => {
                    "; is that the gRPC port (8081 by default, not the HTTP port), and does it want --tls?"
                }
                _ => "",
            };
            anyhow!(
                "the call to {} failed: {:?}: {}{hint}",
                self.addr,
                status.code(),
                status.message()
            )
        };
        Ok(response.map_err(failure)?.into_inner())
    }
}

fn describe(status: &DescriptorStatus) -> String {
    let Some(limit) = &status.current_limit else {
        return if status.limit_remaining == u32::MAX { "unlimited" } else { "no limit applies" }
            .into();
    };
    let unit = limit.unit().as_str_name().to_lowercase();
    let period =
        limit.unit_multiplier.map_or_else(|| unit.clone(), |count| format!("{count} {unit}s"));
    let name = if limit.name.is_empty() {
        String::new()
    } else {
        format!(" ({})", limit.name.escape_debug())
    };
    if limit.unit == 0 {
        return format!(
            "{} left of {} at once{name}",
            status.limit_remaining, limit.requests_per_unit
        );
    }
    let reset = status.duration_until_reset.map_or(0, |time| time.seconds.unsigned_abs());
    let reset = humantime::format_duration(Duration::from_secs(reset));
    format!(
        "{} left of {} per {period}{name}, resets in {reset}",
        status.limit_remaining, limit.requests_per_unit
    )
}
