//! What a domain's clients are told.

use super::fields::Field;

pub const FIELDS: [&str; 4] = ["headers", "reset", "retry_jitter", "body"];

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
            "retry_jitter" => self.retry_jitter = field.number(0.0..=10.0)?,
            _ => self.json_body = field.choice(&[("none", false), ("json", true)])?,
        }
        Some(())
    }
}
