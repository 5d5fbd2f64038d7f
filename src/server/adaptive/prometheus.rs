//! Reads signals from Prometheus.

use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail, ensure};
use serde_json::Value;

use crate::rules::Controller;

const MOST_BYTES: usize = 4 << 20;

pub fn client() -> Result<reqwest::Client> {
    let tls = crate::tls::ClientTls::default().config()?;
    Ok(reqwest::Client::builder().tls_backend_preconfigured(tls).build()?)
}

/// The highest value among the series that `query` gives.
pub async fn read(client: &reqwest::Client, controller: &Controller, query: &str) -> Result<f64> {
    let (is_vector, values) = ask(client, controller, query).await?;
    ensure!(!values.is_empty(), "the query gives no series");
    let value = values.into_iter().fold(f64::NAN, f64::max);
    ensure!(!value.is_nan(), "the query gives NaN");
    if is_vector {
        // A result bears the time of the query, however old its samples are.
        let (_, ages) = ask(client, controller, &format!("time() - timestamp({query}\n)"))
            .await
            .unwrap_or_default();
        let age = ages.into_iter().reduce(f64::min).unwrap_or(0.0);
        ensure!(age <= controller.stale_after.as_secs_f64(), "the newest sample is {age:.0} s old");
    }
    Ok(value)
}

/// Whether the result is a vector, and its values.
async fn ask(
    client: &reqwest::Client,
    controller: &Controller,
    query: &str,
) -> Result<(bool, Vec<f64>)> {
    let mut url = controller.prometheus.clone();
    url.set_path(&format!("{}/api/v1/query", url.path().trim_end_matches('/')));
    let timeout = controller.interval.clamp(Duration::from_secs(1), Duration::from_secs(10));
    // The URL stays out of errors: it may hold a password.
    let hidden = |error: reqwest::Error| {
        anyhow!("{}", anyhow::Error::from(error.without_url()).root_cause())
    };
    let mut response =
        client.get(url).query(&[("query", query)]).timeout(timeout).send().await.map_err(hidden)?;
    let mut body = Vec::new();
    while let Some(chunk) = response.chunk().await.map_err(hidden)? {
        body.extend(chunk);
        ensure!(body.len() <= MOST_BYTES, "the query gives too many series; aggregate them");
    }
    let answer: Value = serde_json::from_slice(&body)
        .ok()
        .with_context(|| format!("Prometheus answered {} with no JSON", response.status()))?;
    let number = |sample: &Value| sample[1].as_str()?.parse().ok();
    match (answer["data"]["resultType"].as_str(), &answer["data"]["result"]) {
        (Some("scalar"), sample) => Ok((false, number(sample).into_iter().collect())),
        (Some("vector"), Value::Array(series)) => {
            Ok((true, series.iter().filter_map(|series| number(&series["value"])).collect()))
        }
        _ => bail!(
            "{}",
            answer["error"].as_str().unwrap_or("the query must give an instant vector or a scalar")
        ),
    }
}
