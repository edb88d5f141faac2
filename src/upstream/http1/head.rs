//! Writing a request's head, and reading a response's.

use std::{io, mem::MaybeUninit};

use bytes::{Buf, Bytes};
use http::{HeaderMap, HeaderName, HeaderValue, Method, Response, StatusCode, header, request::Parts};
use hyper::ext::ReasonPhrase;

use super::{framing::Framing, invalid};
use crate::upstream::Head;

pub(super) const MAX_SIZE: usize = 256 << 10;
pub(super) const MAX_HEADERS: usize = 256;

pub(super) struct Answer {
    pub response: Response<()>,
    pub framing: Framing,
    pub keeps_alive: bool,
}

/// The framing comes from the body's `length` alone, whatever the headers say.
pub(super) fn write(Head { parts: request, own }: &Head<'_>, length: Option<u64>, out: &mut Vec<u8>) {
    let target = request.uri.path_and_query().map_or("/", http::uri::PathAndQuery::as_str);
    for part in [request.method.as_str(), " ", target, " HTTP/1.1\r\n"] {
        out.extend_from_slice(part.as_bytes());
    }
    let mut had_length = false;
    for (name, value) in &request.headers {
        if name == header::CONTENT_LENGTH || name == header::TRANSFER_ENCODING {
            had_length = true;
        } else {
            write_line(name, value.as_bytes(), out);
        }
    }
    for (name, value) in own {
        write_line(name, value.as_bytes(), out);
    }
    match length {
        Some(0) if !had_length => {}
        Some(length) => {
            write_line(&header::CONTENT_LENGTH, itoa::Buffer::new().format(length).as_bytes(), out);
        }
        None => write_line(&header::TRANSFER_ENCODING, b"chunked", out),
    }
    out.extend_from_slice(b"\r\n");
}

/// Names go out as `Title-Case`, which some old servers need.
pub(super) fn write_line(name: &HeaderName, value: &[u8], out: &mut Vec<u8>) {
    let (name, start) = (name.as_str().as_bytes(), out.len());
    out.reserve(name.len() + value.len() + 4);
    out.extend_from_slice(name);
    let written = &mut out[start..];
    written[0].make_ascii_uppercase();
    for (before, byte) in name.iter().zip(&mut written[1..]) {
        if *before == b'-' {
            byte.make_ascii_uppercase();
        }
    }
    out.extend_from_slice(b": ");
    out.extend_from_slice(value);
    out.extend_from_slice(b"\r\n");
}

/// Takes the final response's head off `input`, skipping interim ones. `None` if more must be read.
pub(super) fn parse(input: &mut Bytes, request: &mut Parts) -> io::Result<Option<Answer>> {
    loop {
        let mut lines = [const { MaybeUninit::uninit() }; MAX_HEADERS];
        let mut parsed = httparse::Response::new(&mut []);
        let status = httparse::ParserConfig::default().parse_response_with_uninit_headers(
            &mut parsed,
            input,
            &mut lines,
        );
        let length =
            match status.map_err(|error| io::Error::other(format!("the response is not valid: {error}")))? {
                httparse::Status::Complete(length) if length <= MAX_SIZE => length,
                httparse::Status::Partial if input.len() < MAX_SIZE => return Ok(None),
                _ => return Err(invalid("the response's head is larger than 256 KiB")),
            };
        let is_interim = matches!(parsed.code, Some(100 | 102..200));
        let answer = (!is_interim).then(|| answer(&parsed, input, request)).transpose()?;
        input.advance(length);
        if answer.is_some() {
            return Ok(answer);
        }
    }
}

fn answer(parsed: &httparse::Response<'_, '_>, input: &Bytes, request: &mut Parts) -> io::Result<Answer> {
    let status = StatusCode::from_u16(parsed.code.unwrap_or(0))
        .map_err(|_| invalid("the response's status is not valid"))?;
    let mut response = Response::new(());
    *response.status_mut() = status;
    if let Some(reason) = parsed.reason.filter(|reason| Some(*reason) != status.canonical_reason()) {
        ReasonPhrase::try_from(reason.as_bytes()).map(|reason| response.extensions_mut().insert(reason)).ok();
    }
    let headers = response.headers_mut();
    std::mem::swap(headers, &mut request.headers);
    headers.clear();

    let (mut length, mut is_chunked, mut closes, mut stays) = (None, false, false, parsed.version == Some(1));
    for line in &*parsed.headers {
        let (name, value) = field(line, input)?;
        let mut items = line.value.split(|byte| *byte == b',').map(<[u8]>::trim_ascii);
        match name {
            header::CONTENT_LENGTH => {
                let is_repeated = length.is_some();
                if !items
                    .all(|item| digits(item).is_some_and(|number| *length.get_or_insert(number) == number))
                {
                    return Err(invalid("the response's Content-Length is not valid"));
                } else if is_repeated || line.value.contains(&b',') {
                    headers.insert(name, length.unwrap_or(0).into());
                    continue;
                }
            }
            header::TRANSFER_ENCODING if !is_chunked && line.value.eq_ignore_ascii_case(b"chunked") => {
                is_chunked = true;
            }
            // With the header gone, the coded bytes would pass unlabelled.
            header::TRANSFER_ENCODING => {
                return Err(invalid("the response has a transfer coding other than chunked"));
            }
            header::CONNECTION if line.value.eq_ignore_ascii_case(b"keep-alive") => {
                stays = true;
                continue;
            }
            header::CONNECTION => closes |= items.any(|item| item.eq_ignore_ascii_case(b"close")),
            _ => {}
        }
        headers.append(name, value);
    }
    let is_bodiless = request.method == Method::HEAD || matches!(status.as_u16(), 101 | 204 | 304);
    let framing = match length {
        _ if is_bodiless => Framing::ENDED,
        _ if is_chunked => Framing::ChunkSize,
        Some(length) => Framing::Length(length),
        None => Framing::UntilClose,
    };
    // An app that frames a response in two ways, or names a body where none may be, could send more than is read.
    let is_doubtful = (is_chunked && length.is_some()) || (is_bodiless && (is_chunked || length > Some(0)));
    Ok(Answer {
        response,
        keeps_alive: stays && !closes && !is_doubtful && framing != Framing::UntilClose,
        framing,
    })
}

pub(super) fn trailers(lines: &[httparse::Header<'_>], input: &Bytes) -> io::Result<HeaderMap> {
    lines.iter().map(|line| field(line, input)).collect()
}

fn field(line: &httparse::Header<'_>, input: &Bytes) -> io::Result<(HeaderName, HeaderValue)> {
    match (
        HeaderName::from_bytes(line.name.as_bytes()),
        HeaderValue::from_maybe_shared(input.slice_ref(line.value)),
    ) {
        (Ok(name), Ok(value)) => Ok((name, value)),
        _ => Err(invalid("a header of the response is not valid")),
    }
}

fn digits(text: &[u8]) -> Option<u64> {
    let add =
        |number: u64, byte: &u8| number.checked_mul(10)?.checked_add(char::from(*byte).to_digit(10)?.into());
    // hyper keeps the largest numbers to mean "chunked" and "until close".
    text.iter().try_fold(0, add).filter(|number| !text.is_empty() && *number < 1 << 63)
}
