//! What a domain's clients, Envoy and the upstream are told.

use super::fields::Field;

pub const FIELDS: [&str; 6] =
    ["headers", "reset", "retry_jitter", "body", "metadata", "upstream_headers"];

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Headers {
    #[default]
    None,
    XRateLimit,
    Ietf,
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Response {
    pub headers: Headers,
    /// `X-RateLimit-Reset` is a Unix time rather than a number of seconds.
    pub epoch: bool,
    /// `Retry-After` is lengthened at random by up to this fraction.
    pub retry_jitter: f64,
    pub json_body: bool,
    /// Envoy is told which limit decided.
    pub metadata: bool,
    pub upstream_headers: bool,
}

impl Response {
    pub(super) fn read(field: Field) -> Option<Self> {
        let mut response = Self::default();
        for field in field.fields(&FIELDS)?.iter() {
            response.set(field);
        }
        Some(response)
    }

    fn set(&mut self, field: Field) -> Option<()> {
        let headers = [
            ("none", Headers::None),
            ("x-ratelimit", Headers::XRateLimit),
            ("ietf", Headers::Ietf),
        ];
        match field.name {
            "headers" => self.headers = field.choice(&headers)?,
            "reset" => self.epoch = field.choice(&[("seconds", false), ("epoch", true)])?,
            "retry_jitter" => self.retry_jitter = field.small_fraction(10.0)?,
            "metadata" => self.metadata = field.flag()?,
            "upstream_headers" => self.upstream_headers = field.flag()?,
            _ => self.json_body = field.choice(&[("none", false), ("json", true)])?,
        }
        Some(())
    }
}
