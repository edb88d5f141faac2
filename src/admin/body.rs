//! A request's body.

use std::time::Duration;

use bytes::Bytes;
use http::StatusCode;
use http_body_util::{BodyExt, LengthLimitError, Limited};
use hyper::body::Incoming;
use serde_json::Value;

use super::reply::Problem;

const JSON: Limit = Limit { bytes: 1 << 20, time: Duration::from_secs(30), told: "a body has at most 1 MiB" };

pub(super) struct Limit {
    pub bytes: usize,
    pub time: Duration,
    /// What the sender of more bytes is told.
    pub told: &'static str,
}

impl Limit {
    pub async fn read(&self, body: &mut Incoming) -> Result<Bytes, Problem> {
        match tokio::time::timeout(self.time, Limited::new(body, self.bytes).collect()).await {
            Ok(Ok(whole)) => Ok(whole.to_bytes()),
            Ok(Err(error)) if error.is::<LengthLimitError>() => Err(self.exceeded()),
            _ => Err(Problem::bad_request("the body did not arrive whole")),
        }
    }

    pub fn exceeded(&self) -> Problem {
        Problem::new(StatusCode::PAYLOAD_TOO_LARGE, "body_too_large", self.told)
    }
}

/// No body counts as an empty object.
pub(super) async fn json(mut body: Incoming) -> Result<Value, Problem> {
    let bytes = JSON.read(&mut body).await?;
    if bytes.is_empty() {
        return Ok(serde_json::json!({}));
    }
    serde_json::from_slice(&bytes)
        .map_err(|error| Problem::bad_request(format!("the body is not JSON: {error}")))
}
