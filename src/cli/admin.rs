//! The commands that ask a running server over HTTP.

use std::{
    io::Write,
    net::{Ipv4Addr, Ipv6Addr, SocketAddr},
    time::Duration,
};

use anyhow::{Result, anyhow, ensure};
use clap::Args;
use reqwest::{
    Method,
    blocking::{Client, RequestBuilder},
};
use serde::de::DeserializeOwned;

use super::{descriptors::Sent, overrides};
use crate::{
    limiter::Prospect,
    server::{
        admin::{LimitUsage, Usage},
        wire,
    },
    settings::{self, Env},
    store::{Source, ticket::Holders},
    tls::ClientTls,
};

/// Returns the body of a successful response.
fn send(address: &str, request: impl FnOnce(Client) -> RequestBuilder) -> Result<String> {
    // An image with no CA certificates must do, and the token must not go through a proxy.
    let client =
        Client::builder().tls_backend_preconfigured(ClientTls::default().config()?).no_proxy();
    let response = request(client.timeout(Duration::from_secs(10)).build()?).send();
    let response = response.map_err(|error| {
        anyhow!("cannot ask {address}: {}", anyhow::Error::from(error).root_cause())
    })?;
    let (status, body) = (response.status(), response.text()?);
    ensure!(status.is_success(), "{address} answered {status}: {}", body.trim());
    Ok(body)
}

/// A server's admin port.
#[derive(Args)]
pub struct Admin {
    /// The server's admin address
    #[arg(long, default_value = "127.0.0.1:6070", value_name = "HOST:PORT")]
    addr: String,
    /// The server's admin token
    #[arg(long, env = "WEIR_ADMIN_TOKEN", hide_env_values = true)]
    token: Option<String>,
    /// Print the answer as JSON
    #[arg(long)]
    json: bool,
}

impl Admin {
    /// Asks the route under `/api`. `None` if the answer has been printed as JSON.
    pub fn ask<T: DeserializeOwned>(
        &self,
        method: Method,
        route: &str,
        body: String,
        out: &mut impl Write,
    ) -> Result<Option<T>> {
        let answer = self.send(method, route, body)?;
        if self.json {
            writeln!(out, "{answer}")?;
            return Ok(None);
        }
        Ok(Some(serde_json::from_str(&answer)?))
    }

    fn send(&self, method: Method, route: &str, body: String) -> Result<String> {
        send(&self.addr, |client| {
            let request =
                client.request(method, format!("http://{}/api/{route}", self.addr)).body(body);
            self.token.iter().fold(request, |request, token| request.bearer_auth(token.trim()))
        })
    }
}

#[derive(Args)]
pub struct Key {
    #[command(flatten)]
    admin: Admin,
    #[command(flatten)]
    sent: Sent,
}

impl Key {
    /// `action` is `usage` or `reset`.
    pub fn run(self, action: &str, out: &mut impl Write) -> Result<()> {
        let request = wire::to_json("RateLimitRequest", &self.sent.request()?)?;
        let answer = self.admin.send(Method::POST, action, request)?;
        let usage: Usage = serde_json::from_str(&answer)?;
        let unmatched =
            usage.descriptors.iter().find(|own| own.limits.is_empty() && own.mismatch.is_some());
        let failure = unmatched.filter(|_| action == "reset").map(|own| {
            anyhow!(
                "no rule matches {}, so it has nothing to reset: {}",
                own.descriptor,
                own.mismatch.as_deref().unwrap_or_default()
            )
        });
        if self.admin.json {
            writeln!(out, "{answer}")?;
        } else {
            Self::describe(usage, action, out)?;
        }
        failure.map_or(Ok(()), Err)
    }

    fn describe(usage: Usage, action: &str, out: &mut impl Write) -> Result<()> {
        for descriptor in usage.descriptors {
            let found = match descriptor.rule {
                Some(place) => format!("the rule at {place}"),
                None if descriptor.limits.is_empty() => descriptor.mismatch.unwrap_or_default(),
                None => "its own limit".into(),
            };
            writeln!(out, "{}: {found}", descriptor.descriptor)?;
            if descriptor.shadow {
                writeln!(out, "  in shadow mode: its calls pass whatever the limits say")?;
            }
            for listed in &descriptor.overrides {
                writeln!(out, "  overridden: {}", overrides::describe(listed))?;
            }
            let time = |seconds| humantime::format_duration(Duration::from_secs(seconds));
            let is_exempt = descriptor.limits.iter().all(|own| own.banned_seconds.is_none());
            if let Some(seconds) =
                descriptor.banned_seconds.filter(|_| is_exempt && action != "reset")
            {
                writeln!(out, "  but for the override, banned for another {}", time(seconds))?;
            }
            for own in descriptor.limits {
                let LimitUsage { limit, used, remaining, reset_seconds, tickets, .. } = own;
                match action {
                    "reset" => writeln!(out, "  {limit}: {used} were used, and are forgotten")?,
                    _ if tickets.is_some() && reset_seconds == 0 => {
                        writeln!(out, "  {limit}: {used} used, {remaining} left")?
                    }
                    _ => writeln!(
                        out,
                        "  {limit}: {used} used, {remaining} left, whole in {}",
                        time(reset_seconds)
                    )?,
                }
                if let Some(Holders { open, expired }) = tickets.filter(|_| action != "reset") {
                    writeln!(
                        out,
                        "    tickets: {open} open, {expired} expired without coming back"
                    )?;
                }
                if let Some(words) = own.state.and_then(remark).filter(|_| action != "reset") {
                    writeln!(out, "    {words}")?;
                }
                match (own.banned_seconds, action) {
                    (Some(_), "reset") => writeln!(out, "    its ban is lifted")?,
                    (Some(seconds), _) => {
                        writeln!(out, "    banned for another {}", time(seconds))?
                    }
                    (None, _) => {}
                }
            }
        }
        if usage.source == Source::Fallback.name() {
            writeln!(out, "Redis did not answer: these numbers are one replica's estimate.")?;
        }
        Ok(())
    }
}

/// What the next call gets, unless that is the usual or has a line of its own.
fn remark(state: Prospect) -> Option<&'static str> {
    Some(match state {
        Prospect::HasRoom | Prospect::Banned => return None,
        Prospect::Overage => "calls pass as overage",
        Prospect::Queued => "a call waits for its turn, and is refused if its deadline comes first",
        Prospect::QueueTooLong => "calls are refused, as their turn would come after max_delay",
        Prospect::UsedUp => "calls are refused, as less is left than one costs",
        Prospect::Blocked => "blocked",
        Prospect::Allowing => "Redis is in trouble, and calls that it does not decide are allowed",
        Prospect::Denying => "Redis is in trouble, and calls that it does not decide are denied",
    })
}

#[derive(Args)]
pub struct Healthcheck {
    /// The server's HTTP address [default: as the server would choose it]
    #[arg(long, env = "WEIR_HTTP_ADDR", value_name = "HOST:PORT")]
    addr: Option<String>,
}

impl Healthcheck {
    pub fn run(self) -> Result<()> {
        let mut address = settings::http_address(self.addr.as_deref(), &Env::of_process())?;
        match address {
            SocketAddr::V4(any) if any.ip().is_unspecified() => {
                address.set_ip(Ipv4Addr::LOCALHOST.into())
            }
            SocketAddr::V6(any) if any.ip().is_unspecified() => {
                address.set_ip(Ipv6Addr::LOCALHOST.into())
            }
            _ => {}
        }
        send(&address.to_string(), |client| client.get(format!("http://{address}/healthcheck")))
            .map(drop)
    }
}
