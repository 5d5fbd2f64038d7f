//! The running service: its listeners, its rules' source and its end. Wire types stop here.

mod adaptive;
pub mod admin;
mod bounds;
mod call;
pub mod grpc;
mod health;
pub mod herald;
mod http;
mod listen;
mod reports;
mod sources;
pub mod wire;

use std::{sync::Arc, time::Duration};

use anyhow::Result;
use metrics_exporter_prometheus::PrometheusHandle;
use parking_lot::Mutex;
use tokio::{
    signal::unix::{SignalKind, signal},
    task::spawn_blocking,
    time::{sleep, timeout},
};
use tokio_util::task::TaskTracker;

use self::{
    bounds::{Bounds, Clients},
    call::{Recorder, Service},
    sources::{Loaded, files::Watched, xds},
};
use crate::{
    rules::Report,
    settings::{Prometheus, RuleSource, Settings},
    store::{Memory, Shared, Store},
    telemetry::{self, events::Events, stats::Stats, statsd::Statsd, trace::Tracer},
};

/// How long calls in flight may take once the listeners have closed.
const FINISH_WITHIN: Duration = Duration::from_secs(20);
const CHORE_PERIOD: Duration = Duration::from_millis(100);

/// What the listeners and the background tasks share.
struct App {
    service: Arc<Service>,
    health: health::Health,
    controllers: adaptive::Controllers,
    last_load: Mutex<Option<sources::Attempt>>,
    metrics: PrometheusHandle,
    reports: reports::Reports,
}

/// A server whose rule files, if it has any, have been read.
pub struct Server {
    settings: Settings,
    files: Option<(Watched, Option<Loaded>)>,
}

impl Server {
    pub fn new(settings: Settings) -> Result<Self, Report> {
        let files = match &settings.rules {
            RuleSource::Files(location) => {
                match Watched::open(location.clone(), settings.options.clone()) {
                    (_, Some(Err(report))) if !settings.health.without_rules => return Err(report),
                    files => Some(files),
                }
            }
            RuleSource::Xds(_) => None,
        };
        Ok(Self { settings, files })
    }

    pub fn threads(&self) -> Option<usize> {
        self.settings.threads
    }

    /// Serves until SIGTERM or SIGINT, then drains.
    pub async fn run(self) -> Result<()> {
        let Self { settings, files } = self;
        let (mut terminate, mut interrupt) =
            (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
        let hangup = signal(SignalKind::hangup())?;
        let metrics = telemetry::metrics::install()?;
        let clients = Clients::new(settings.client_memory, listen::most_connections());
        let events =
            settings.events.map(|(path, sample)| Events::start(&path, sample)).transpose()?;
        let tracer = spawn_blocking(|| settings.tracing.map(Tracer::start).transpose()).await??;
        let store = match settings.store {
            Some(shared) => Store::Shared(Shared::start(shared, settings.max_keys).await),
            None => {
                tracing::warn!(
                    "no Redis is configured: counting in memory, for this process alone"
                );
                Store::Memory(Memory::new(settings.max_keys).into())
            }
        };
        let stats = Arc::new(Stats::new(settings.spelling));
        let statsd = settings.statsd.map(|sink| Statsd::start(sink, stats.clone())).transpose()?;
        let recorder = Recorder::new(stats, events);
        let service = Arc::new(Service {
            rules: None.into(),
            store,
            behaviour: settings.behaviour,
            recorder,
            tracer,
            bounds: Bounds::new(clients),
        });
        let app = Arc::new(App {
            service: service.clone(),
            health: health::Health::new(settings.health),
            controllers: Default::default(),
            last_load: Mutex::default(),
            metrics,
            reports: Default::default(),
        });
        if let Some((files, loaded)) = files {
            loaded.map(|loaded| sources::apply(&app, loaded));
            tokio::spawn(files.watch(app.clone(), hangup));
        } else if let RuleSource::Xds(xds) = settings.rules {
            tokio::spawn(xds::follow(app.clone(), *xds, settings.options));
        }
        app.health.publish(&service).await;
        tokio::spawn(chores(app.clone()));
        tokio::spawn(reports::run(app.clone()));

        let listeners = TaskTracker::new();
        let serve = |address, purpose, routes| {
            let listener = listen::bind(address, purpose)?;
            let address = listener.local_addr()?;
            listeners.spawn(http::serve(listener, routes, service.clone(), listeners.clone()));
            anyhow::Ok(address)
        };
        // Health comes last: once it answers, everything does.
        let (socket, grpc) = grpc::Socket::bind(&settings.grpc.address)?;
        let server =
            grpc::Server::new(service.clone(), app.health.reporter.clone(), settings.grpc)?;
        listeners.spawn(server.run(socket, listeners.clone()));
        if let Some(Prometheus { address, path, naming }) = settings.prometheus {
            serve(address, "PROMETHEUS_ADDR", http::metrics_only(app.clone(), path, naming))?;
        }
        let routes =
            admin::routes(app.clone(), settings.admin_token, settings.admin.ip().is_loopback());
        let admin = serve(settings.admin, "the admin port", routes)?;
        let http = serve(settings.http, "HTTP", http::routes(app.clone()))?;
        tracing::info!(%grpc, %http, %admin, version = env!("CARGO_PKG_VERSION"), "listening");

        // Load balancers need a while to notice a SIGTERM. Someone at a terminal does not.
        let drain_time = tokio::select! {
            _ = terminate.recv() => settings.drain_time,
            _ = interrupt.recv() => Duration::ZERO,
        };
        tracing::info!("draining");
        app.health.drain();
        app.health.publish(&service).await;
        sleep(drain_time).await;
        service.bounds.stop.cancel();
        listeners.close();
        tokio::select! {
            finished = timeout(FINISH_WITHIN, listeners.wait()) => if finished.is_err() {
                tracing::warn!("closing connections that are still in use");
            },
            _ = interrupt.recv() => {}
        }
        if let Some(shared) = service.store.shared() {
            tokio::join!(shared.leave(), reports::leave(&app));
        }
        let finish = move || {
            service.tracer.iter().for_each(Tracer::finish);
            service.recorder.events.iter().for_each(|events| events.finish());
            statsd.into_iter().for_each(Statsd::finish);
        };
        spawn_blocking(finish).await?;
        Ok(())
    }
}

async fn chores(app: Arc<App>) {
    let every = |round: u128, period: Duration| {
        round.is_multiple_of(period.as_millis() / CHORE_PERIOD.as_millis())
    };
    for round in 1.. {
        sleep(CHORE_PERIOD).await;
        app.metrics.run_upkeep();
        app.service.bounds.clients.tick();
        app.health.publish(&app.service).await;
        if every(round, Duration::from_secs(1)) {
            app.service.store.sweep();
        }
        if every(round, Duration::from_secs(30)) {
            app.service.recorder.fullest.start_period();
        }
        if every(round, Duration::from_hours(1)) {
            app.service.recorder.stats.series.drop_idle();
        }
    }
}
