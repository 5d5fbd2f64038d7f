//! Health, for `/healthcheck` and for gRPC. It is often the liveness probe, so an outage of Redis
//! does not fail it unless the operator asks for that.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use tokio::sync::Mutex;
use tonic_health::{ServingStatus, server::HealthReporter};

use super::call::Service;
use crate::settings;

/// The whole server, the name that envoyproxy/ratelimit uses, and the service's own.
const NAMES: [&str; 3] = ["", "ratelimit", "envoy.service.ratelimit.v3.RateLimitService"];

pub struct Health {
    settings: settings::Health,
    draining: AtomicBool,
    pub reporter: HealthReporter,
    published: Mutex<Option<bool>>,
}

impl Health {
    pub fn new(settings: settings::Health) -> Self {
        Self {
            settings,
            draining: false.into(),
            reporter: HealthReporter::new(),
            published: Mutex::new(None),
        }
    }

    pub fn drain(&self) {
        self.draining.store(true, Relaxed);
    }

    /// Why the server is not healthy.
    pub fn trouble(&self, service: &Service) -> Option<&'static str> {
        let rules = service.rules.load();
        let no_redis = || {
            service
                .store
                .shared()
                .is_some_and(|shared| shared.shards().iter().all(|shard| !shard.up))
        };
        if self.draining.load(Relaxed) {
            Some("shutting down")
        } else if rules.is_none() && !self.settings.without_rules {
            Some("no rules have loaded yet")
        } else if self.settings.needs_a_domain
            && rules.as_ref().is_none_or(|rules| rules.domains().is_empty())
        {
            Some("the rules have no domain")
        } else {
            (self.settings.needs_redis && no_redis()).then_some("Redis cannot be reached")
        }
    }

    /// Tells gRPC's health service of a change.
    pub async fn publish(&self, service: &Service) {
        let mut published = self.published.lock().await;
        let healthy = self.trouble(service).is_none();
        if published.replace(healthy) != Some(healthy) {
            let status = if healthy { ServingStatus::Serving } else { ServingStatus::NotServing };
            for name in NAMES {
                self.reporter.set_service_status(name, status).await;
            }
        }
    }
}
