//! The variables of envoyproxy/ratelimit that are set and do nothing. None is passed over in silence.

use anyhow::{Result, ensure};

use super::Env;

/// Every variable that it reads, with `*` for any text. Kubernetes sets others that start alike,
/// such as REDIS_PORT, so a family is named only where it cannot be a Service's.
const KNOWN: &str = "
    HOST PORT DEBUG_HOST DEBUG_PORT LOG_LEVEL LOG_FORMAT
    GRPC_HOST GRPC_PORT GRPC_UDS GRPC_MAX_CONNECTION_AGE* GRPC_SERVER_USE_TLS GRPC_SERVER_TLS_CERT
    GRPC_SERVER_TLS_KEY GRPC_CLIENT_TLS_*
    CONFIG_TYPE CONFIG_GRPC_XDS_* XDS_CLIENT_* FORCE_START_WITHOUT_INITIAL_CONFIG MERGE_DOMAIN_CONFIG
    RUNTIME_ROOT RUNTIME_SUBDIRECTORY RUNTIME_APPDIRECTORY RUNTIME_IGNOREDOTFILES RUNTIME_WATCH_ROOT
    HEALTHY_WITH_AT_LEAST_ONE_CONFIG_LOADED
    USE_STATSD USE_DOG_STATSD* DOG_STATSD_MOGRIFIER_* STATSD_HOST STATSD_PORT STATSD_PROTOCOL
    EXTRA_TAGS STATS_FLUSH_INTERVAL DISABLE_STATS GOSTATS_* SANITIZE_DESCRIPTOR_METRIC_DOTS
    USE_PROMETHEUS PROMETHEUS_ADDR PROMETHEUS_PATH PROMETHEUS_MAPPER_YAML PROMETHEUS_RESPONSE_TIME_*
    BACKEND_TYPE CACHE_KEY_PREFIX EXPIRATION_JITTER_MAX_SECONDS LOCAL_CACHE_SIZE_IN_BYTES
    NEAR_LIMIT_RATIO STOP_CACHE_KEY_INCREMENT_WHEN_OVERLIMIT USE_CALENDAR_MONTH_RATE_LIMIT
    SHADOW_MODE QUOTA_MODE RESPONSE_DYNAMIC_METADATA LIMIT_*_HEADER LIMIT_*_HEADERS_ENABLED
    REDIS_URL REDIS_TYPE REDIS_SOCKET_TYPE REDIS_AUTH* REDIS_AWS_IAM_* REDIS_SENTINEL_AUTH REDIS_TLS*
    REDIS_TIMEOUT REDIS_PERSECOND* REDIS_POOL_* REDIS_*PIPELINE_* REDIS_STARTUP_*
    REDIS_HEALTH_CHECK_ACTIVE_CONNECTION REDIS_CLOSE_CONNECTION_ON_READONLY_ERROR
    MEMCACHE_HOST_PORT MEMCACHE_MAX_IDLE_CONNS MEMCACHE_SRV* MEMCACHE_TLS*
    TRACING_ENABLED TRACING_SERVICE_NAME* TRACING_SERVICE_INSTANCE_ID TRACING_EXPORTER_PROTOCOL
    TRACING_SAMPLING_RATE";

pub fn refuse_memcached(env: &Env) -> Result<()> {
    ensure!(
        env.choice("BACKEND_TYPE", &["redis", "memcache"])? == "redis",
        "BACKEND_TYPE=memcache is not supported: weir counts in Redis or in memory"
    );
    Ok(())
}

/// Those that reading the settings has not come to: weir has no such thing, or a flag or another
/// variable has turned it off.
pub fn names(env: &Env) -> Vec<&str> {
    let known = |name: &&str| {
        KNOWN.split_whitespace().any(|known| match known.contains('*') {
            true => crate::rules::matches(known.as_bytes(), name.as_bytes()),
            false => known == *name,
        })
    };
    env.unread().into_iter().filter(known).collect()
}

pub fn report(env: &Env) {
    let names = names(env);
    if !names.is_empty() {
        tracing::warn!("set, but with no effect here: {}", names.join(", "));
    }
    if names.iter().any(|name| name.ends_with("_AWS_IAM_AUTH")) {
        tracing::warn!("weir fetches no IAM token; keep a fresh one in --redis-password-file");
    }
}
