//! HTTP messages as the proxy holds them, and HTTP/1's way of putting them on a wire.

mod encoder;
mod framing;
mod headers;
mod pipe;
mod turn;
mod wire;

use std::io;

use http::{Method, StatusCode, Uri, Version};

pub(crate) use self::{
    encoder::Encoder,
    framing::{Decoded, Framing, declared_length, is_chunked},
    headers::Headers,
    pipe::{Pipe, Preamble},
    turn::let_others_catch_up,
    wire::Wire,
};

/// The most lines that an HTTP/1 head or its trailers may have.
pub(crate) const MAX_LINES: usize = 256;

/// A request's head.
#[derive(Default)]
pub(crate) struct Request {
    pub method: Method,
    pub uri: Uri,
    pub version: Version,
    pub headers: Headers,
}

pub(crate) struct Response<B> {
    pub status: StatusCode,
    /// Set where the app's phrase is not the usual one.
    pub reason: Option<Box<str>>,
    pub headers: Headers,
    pub body: B,
}

impl From<http::request::Parts> for Request {
    fn from(parts: http::request::Parts) -> Self {
        let headers = Headers::from(&parts.headers);
        Self { method: parts.method, uri: parts.uri, version: parts.version, headers }
    }
}

impl Request {
    pub fn to_http<B>(&self, body: B) -> http::Request<B> {
        let mut request = http::Request::new(body);
        (*request.method_mut(), *request.uri_mut()) = (self.method.clone(), self.uri.clone());
        (*request.version_mut(), *request.headers_mut()) = (self.version, self.headers.to_map());
        request
    }
}

impl<B> From<http::Response<B>> for Response<B> {
    fn from(response: http::Response<B>) -> Self {
        let (status, headers) = (response.status(), Headers::from(response.headers()));
        Self { status, reason: None, headers, body: response.into_body() }
    }
}

impl<B> Response<B> {
    pub fn new(status: StatusCode, body: B) -> Self {
        Self { status, reason: None, headers: Headers::default(), body }
    }

    pub fn map<C>(self, change: impl FnOnce(B) -> C) -> Response<C> {
        Response { status: self.status, reason: self.reason, headers: self.headers, body: change(self.body) }
    }

    pub fn into_http(self) -> http::Response<B> {
        let mut response = http::Response::new(self.body);
        (*response.status_mut(), *response.headers_mut()) = (self.status, self.headers.to_map());
        response
    }
}

pub(crate) fn invalid(why: &'static str) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, why)
}
