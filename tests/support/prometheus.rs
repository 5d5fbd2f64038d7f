//! A real Prometheus.

use serde_json::Value;
use tempfile::TempDir;

use super::{
    client::{HTTP, get, sample, send, url},
    process::{Process, free_port, tool},
};

pub struct Prometheus {
    pub port: u16,
    pub process: Process,
    _folder: TempDir,
}

impl Prometheus {
    /// Scrapes /metrics on `target` ten times a second, as the job `weir`.
    pub fn scraping(target: u16) -> Self {
        let (folder, port) = (TempDir::new().unwrap(), free_port());
        let job = format!(
            "{{job_name: weir, scrape_interval: 100ms, static_configs: [{{targets: ['127.0.0.1:{target}']}}]}}"
        );
        std::fs::write(folder.path().join("prometheus.yml"), format!("scrape_configs: [{job}]"))
            .unwrap();
        let flags = [
            "--config.file=prometheus.yml",
            "--storage.tsdb.path=data",
            &format!("--web.listen-address=127.0.0.1:{port}"),
        ];
        let mut process = Process::start(tool("prometheus").current_dir(folder.path()).args(flags));
        process.wait_until("Prometheus has scraped", || {
            get(port, "/api/v1/query?query=up==1").1.contains("\"value\"")
        });
        Self { port, process, _folder: folder }
    }

    /// How many queries it has answered.
    pub fn queries(&self) -> f64 {
        let metrics = get(self.port, "/metrics").1;
        sample(&metrics, "prometheus_http_requests_total", &["handler=\"/api/v1/query\""])
    }

    /// The series that a valid query gives.
    #[track_caller]
    pub fn query(&self, query: &str) -> Vec<Value> {
        let (status, body) =
            send(HTTP.get(url(self.port, "/api/v1/query")).query(&[("query", query)]));
        assert_eq!(status, 200, "{query}: {body}");
        serde_json::from_str::<Value>(&body).unwrap()["data"]["result"].as_array().unwrap().clone()
    }
}
