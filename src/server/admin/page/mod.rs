//! The files of the status page, which are built into the binary.

use axum::{Router, http::header, routing::get};

const SCRIPT: &str = "text/javascript; charset=utf-8";
const FILES: [(&str, &str, &str); 9] = [
    ("/", "text/html; charset=utf-8", include_str!("index.html")),
    ("/status.css", "text/css; charset=utf-8", include_str!("status.css")),
    ("/status.js", SCRIPT, include_str!("status.js")),
    ("/api.js", SCRIPT, include_str!("api.js")),
    ("/dom.js", SCRIPT, include_str!("dom.js")),
    ("/chart.js", SCRIPT, include_str!("chart.js")),
    ("/health.js", SCRIPT, include_str!("health.js")),
    ("/refusals.js", SCRIPT, include_str!("refusals.js")),
    ("/lookup.js", SCRIPT, include_str!("lookup.js")),
];
/// Nothing is loaded from another site, and none may put the page in a frame.
const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; \
    img-src data:; base-uri 'none'; form-action 'none'; frame-ancestors 'none'";

pub fn routes<S: Clone + Send + Sync + 'static>() -> Router<S> {
    FILES.into_iter().fold(Router::new(), |router, (path, kind, text)| {
        let headers = [
            (header::CONTENT_TYPE, kind),
            (header::CONTENT_SECURITY_POLICY, POLICY),
            (header::CACHE_CONTROL, "no-cache"),
        ];
        router.route(path, get((headers, text)))
    })
}
