//! What a request to the API says: its query and its JSON body.

use std::{collections::HashMap, time::Duration};

use http::{StatusCode, Uri};
use http_body_util::{BodyExt, LengthLimitError, Limited};
use hyper::body::Incoming;
use serde_json::Value;

use super::reply::Problem;
use crate::config::nearest;

const MAX_BODY: usize = 1 << 20;
const BODY_TIMEOUT: Duration = Duration::from_secs(30);

/// A misspelt parameter is refused, since ignoring it would widen what was asked for.
pub(super) fn query(uri: &Uri, known: &[&'static str]) -> Result<HashMap<&'static str, String>, Problem> {
    let mut values = HashMap::new();
    for (name, value) in form_urlencoded::parse(uri.query().unwrap_or_default().as_bytes()) {
        let Some(name) = known.iter().find(|known| **known == name) else {
            return Err(Problem::bad_request(format!("unknown parameter: {}", nearest(&name, known))));
        };
        if values.insert(*name, value.into_owned()).is_some() {
            return Err(Problem::bad_request(format!("give the parameter {name} once")));
        }
    }
    Ok(values)
}

/// No body counts as an empty object.
pub(super) async fn body(body: Incoming) -> Result<Value, Problem> {
    let bytes = match tokio::time::timeout(BODY_TIMEOUT, Limited::new(body, MAX_BODY).collect()).await {
        Ok(Ok(whole)) => whole.to_bytes(),
        Ok(Err(error)) if error.is::<LengthLimitError>() => {
            return Err(Problem::new(
                StatusCode::PAYLOAD_TOO_LARGE,
                "body_too_large",
                "a body has at most 1 MiB",
            ));
        }
        _ => return Err(Problem::bad_request("the body did not arrive whole")),
    };
    if bytes.is_empty() {
        return Ok(serde_json::json!({}));
    }
    serde_json::from_slice(&bytes)
        .map_err(|error| Problem::bad_request(format!("the body is not JSON: {error}")))
}
