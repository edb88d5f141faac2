//! Reading a request's head. Where two parsers could disagree on its body's end, it is refused.

use std::mem::MaybeUninit;

use bytes::{Buf, Bytes};
use http::{Method, StatusCode, Uri, Version};

use crate::message::{Framing, Headers, MAX_LINES, Request, declared_length, is_chunked};

const MAX_TARGET: usize = u16::MAX as usize - 1;

pub(super) struct Asked {
    pub request: Request,
    pub framing: Framing,
    pub keeps_alive: bool,
}

/// The status to answer with, and the reason for the log.
#[derive(Debug, PartialEq)]
pub(super) struct Unreadable(pub StatusCode, pub &'static str);

/// Takes a head of at most `limit` bytes off `input`. `None` if more must be read.
pub(super) fn parse(input: &mut Bytes, limit: usize) -> Result<Option<Asked>, Unreadable> {
    const TOO_LARGE: StatusCode = StatusCode::REQUEST_HEADER_FIELDS_TOO_LARGE;
    let mut lines = [const { MaybeUninit::uninit() }; MAX_LINES];
    let mut parsed = httparse::Request::new(&mut []);
    let size = match parsed.parse_with_uninit_headers(input, &mut lines) {
        Ok(httparse::Status::Complete(size)) if size <= limit => size,
        Ok(httparse::Status::Partial) if input.len() < limit => return Ok(None),
        Ok(_) => return Err(Unreadable(TOO_LARGE, "the head is larger than limits.header_size")),
        Err(httparse::Error::TooManyHeaders) => {
            return Err(Unreadable(TOO_LARGE, "the head has more than 256 lines"));
        }
        Err(httparse::Error::Token | httparse::Error::Version) => {
            return Err(bad("the request line is not valid"));
        }
        Err(_) => return Err(bad("a header is not valid")),
    };
    let (method, target) = (parsed.method.unwrap_or_default(), parsed.path.unwrap_or_default());
    if target.len() > MAX_TARGET {
        return Err(Unreadable(StatusCode::URI_TOO_LONG, "the target is longer than 65,534 bytes"));
    }
    let mut request = Request {
        method: Method::from_bytes(method.as_bytes()).map_err(|_| bad("the method is not valid"))?,
        uri: Uri::from_maybe_shared(input.slice_ref(target.as_bytes()))
            .map_err(|_| bad("the target has a character that must be percent-encoded"))?,
        version: if parsed.version == Some(1) { Version::HTTP_11 } else { Version::HTTP_10 },
        headers: Headers::parsed(parsed.headers, size),
    };
    input.advance(size);

    let (headers, is_modern) = (&mut request.headers, request.version == Version::HTTP_11);
    let length = declared_length(headers).map_err(|_| bad("Content-Length is not valid"))?;
    let framing = match is_chunked(headers) {
        Some(false) => Framing::Length(length.unwrap_or(0)),
        Some(true) if is_modern => Framing::ChunkSize,
        _ => return Err(bad("the only transfer coding served is chunked, on HTTP/1.1")),
    };
    // A proxy in front may have gone by the length, so nothing that follows is believed.
    let is_doubtful = framing == Framing::ChunkSize && length.is_some();
    Ok(Some(Asked { keeps_alive: headers.keeps_alive(is_modern) && !is_doubtful, framing, request }))
}

fn bad(why: &'static str) -> Unreadable {
    Unreadable(StatusCode::BAD_REQUEST, why)
}

/// The target and body of each whole request in `bytes`, which arrive `step` at a time, and whether
/// what follows them is refused.
#[cfg(any(test, fuzzing))]
pub(crate) fn read_requests(bytes: &[u8], step: usize) -> (Vec<(String, Vec<u8>)>, bool) {
    use crate::message::Decoded;

    let (mut input, mut whole, mut open) = (Bytes::new(), Vec::new(), None);
    for piece in bytes.chunks(step) {
        input = [&input, piece].concat().into();
        loop {
            let (asked, body): &mut (Asked, Vec<u8>) = match &mut open {
                Some(open) => open,
                None => match parse(&mut input, usize::MAX) {
                    Ok(Some(asked)) => open.insert((asked, Vec::new())),
                    Ok(None) => break,
                    Err(_) => return (whole, true),
                },
            };
            match asked.framing.decode(&mut input, usize::MAX) {
                Ok(Decoded::Frame(frame)) => body.extend(frame.data_ref().into_iter().flatten()),
                Ok(Decoded::Incomplete) => break,
                Ok(Decoded::End) => {
                    whole.push((asked.request.uri.to_string(), std::mem::take(body)));
                    if open.take().is_some_and(|(asked, _)| !asked.keeps_alive) {
                        return (whole, true);
                    }
                }
                Err(_) => return (whole, true),
            }
        }
    }
    (whole, false)
}

#[cfg(test)]
mod tests {
    use proptest::{collection::vec, prelude::*};

    use super::*;

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn pipelined_requests_part_where_their_framing_says_however_they_arrive(
            requests in vec(("/[a-z]{0,5}", "(GET / HTTP/1\\.1|\r\n|0|x){0,6}", any::<bool>()), 1..5), step in 1..200_usize,
        ) {
            let mut bytes = Vec::new();
            for (target, body, is_chunked) in &requests {
                let rest = match body.len() {
                    0 => "\r\n".to_owned(),
                    length if *is_chunked => format!("transfer-encoding: Chunked\r\n\r\n{length:x}\r\n{body}\r\n0\r\n\r\n"),
                    length => format!("content-length: {length}\r\n\r\n{body}"),
                };
                bytes.extend(format!("POST {target} HTTP/1.1\r\nHost: a\r\n{rest}").bytes());
            }
            let sent = requests.into_iter().map(|(target, body, _)| (target, body.into_bytes())).collect();
            prop_assert_eq!(read_requests(&bytes, step), (sent, false));
        }
    }
}
