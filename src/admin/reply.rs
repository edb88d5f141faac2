//! The admin listener's responses.

use std::convert::Infallible;

use bytes::Bytes;
use http::{HeaderValue, Response, StatusCode, header};
use http_body_util::{BodyExt, Full, combinators::BoxBody};

use crate::proxy::Refused;

pub(super) type Reply = Response<BoxBody<Bytes, Infallible>>;

pub(super) struct Problem {
    status: StatusCode,
    code: &'static str,
    detail: String,
}

pub(super) fn typed(content_type: &'static str, body: impl Into<Bytes>) -> Reply {
    let mut reply = Response::new(Full::new(body.into()).boxed());
    reply.headers_mut().insert(header::CONTENT_TYPE, HeaderValue::from_static(content_type));
    reply.headers_mut().insert(header::CACHE_CONTROL, HeaderValue::from_static("no-store"));
    reply
}

pub(super) fn text(body: &'static str) -> Reply {
    typed("text/plain; charset=utf-8", body)
}

pub(super) fn json(value: &serde_json::Value) -> Reply {
    typed("application/json", format!("{value}\n"))
}

impl Problem {
    pub fn new(status: StatusCode, code: &'static str, detail: impl Into<String>) -> Self {
        Self { status, code, detail: detail.into() }
    }

    pub fn into_reply(self) -> Reply {
        let Self { status, code, detail } = self;
        let body = serde_json::json!({
            "type": "about:blank", "title": status.canonical_reason(), "status": status.as_u16(), "code": code, "detail": detail,
        });
        let mut reply = typed("application/problem+json", format!("{body}\n"));
        *reply.status_mut() = status;
        if status == StatusCode::UNAUTHORIZED {
            reply.headers_mut().insert(header::WWW_AUTHENTICATE, HeaderValue::from_static("Bearer"));
        }
        reply
    }
}

impl From<Refused> for Problem {
    /// The token's holder is an operator, who may see the cause.
    fn from(Refused(refused): Refused) -> Self {
        Self::new(refused.refusal.status(), refused.refusal.code(), refused.cause.unwrap_or(refused.message))
    }
}
