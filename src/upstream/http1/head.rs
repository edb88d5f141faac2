//! Reading a response's head.

use std::{io, mem::MaybeUninit};

use bytes::{Buf, Bytes};
use http::{Method, StatusCode};

use crate::message::{Framing, Headers, MAX_LINES, Response, declared_length, invalid, is_chunked};

pub(super) const MAX_SIZE: usize = 256 << 10;

pub(super) struct Answer {
    pub response: Response<()>,
    pub framing: Framing,
    pub keeps_alive: bool,
}

/// Takes the final response's head off `input`, skipping interim ones. `None` if more must be read.
pub(super) fn parse(input: &mut Bytes, method: &Method) -> io::Result<Option<Answer>> {
    loop {
        let mut lines = [const { MaybeUninit::uninit() }; MAX_LINES];
        let mut parsed = httparse::Response::new(&mut []);
        let status = httparse::ParserConfig::default().parse_response_with_uninit_headers(
            &mut parsed,
            input,
            &mut lines,
        );
        let size =
            match status.map_err(|error| io::Error::other(format!("the response is not valid: {error}")))? {
                httparse::Status::Complete(size) if size <= MAX_SIZE => size,
                httparse::Status::Partial if input.len() < MAX_SIZE => return Ok(None),
                _ => return Err(invalid("the response's head is larger than 256 KiB")),
            };
        let is_interim = matches!(parsed.code, Some(100 | 102..200));
        let answer = (!is_interim).then(|| answer(&parsed, size, method)).transpose()?;
        input.advance(size);
        if answer.is_some() {
            return Ok(answer);
        }
    }
}

fn answer(parsed: &httparse::Response<'_, '_>, size: usize, method: &Method) -> io::Result<Answer> {
    let status = StatusCode::from_u16(parsed.code.unwrap_or(0))
        .map_err(|_| invalid("the response's status is not valid"))?;
    let reason = parsed.reason.filter(|reason| Some(*reason) != status.canonical_reason()).map(Into::into);
    let mut headers = Headers::parsed(parsed.headers, size);

    let length =
        declared_length(&mut headers).map_err(|_| invalid("the response's Content-Length is not valid"))?;
    let is_chunked = is_chunked(&headers)
        .ok_or_else(|| invalid("the response has a transfer coding other than chunked"))?;
    let is_bodiless = method == Method::HEAD || matches!(status.as_u16(), 101 | 204 | 304);
    let framing = match length {
        _ if is_bodiless => Framing::ENDED,
        _ if is_chunked => Framing::ChunkSize,
        Some(length) => Framing::Length(length),
        None => Framing::UntilClose,
    };
    // An app that frames a response in two ways, or names a body where none may be, could send more than is read.
    let is_doubtful = (is_chunked && length.is_some()) || (is_bodiless && (is_chunked || length > Some(0)));
    let keeps_alive =
        headers.keeps_alive(parsed.version == Some(1)) && !is_doubtful && framing != Framing::UntilClose;
    Ok(Answer { response: Response { status, reason, headers, body: () }, framing, keeps_alive })
}

/// The body, the number of its trailers, and the unused rest.
#[cfg(any(test, fuzzing))]
type Ended = (Vec<u8>, usize, Vec<u8>);

/// Reads a response that arrives `step` bytes at a time. `None` if it has not ended.
#[cfg(any(test, fuzzing))]
pub(crate) fn read_response(bytes: &[u8], step: usize) -> io::Result<Option<Ended>> {
    use crate::message::Decoded;

    let (mut input, mut framing, mut body, mut trailers) = (Bytes::new(), None::<Framing>, Vec::new(), 0);
    let mut pieces = bytes.chunks(step);
    while let Some(piece) = pieces.next() {
        input = [&input, piece].concat().into();
        if framing.is_none() {
            framing = parse(&mut input, &Method::GET)?.map(|answer| answer.framing);
        }
        while let Some(framing) = &mut framing {
            match framing.decode(&mut input, MAX_SIZE)? {
                Decoded::Frame(frame) => match frame.into_data() {
                    Ok(data) => body.extend(data),
                    Err(frame) => trailers += frame.trailers_ref().map_or(0, http::HeaderMap::len),
                },
                Decoded::Incomplete => break,
                Decoded::End => {
                    return Ok(Some((
                        body,
                        trailers,
                        input.iter().chain(pieces.flatten()).copied().collect(),
                    )));
                }
            }
        }
    }
    Ok(None)
}

#[cfg(test)]
mod tests {
    use proptest::{collection::vec, prelude::*};

    use super::*;

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn a_body_ends_exactly_at_its_end_however_it_arrives(
            chunks in vec(vec(any::<u8>(), 1..40), 0..6), is_chunked: bool, has_trailer: bool, step in 1..90_usize, cut: prop::sample::Index,
        ) {
            let (body, has_trailer) = (chunks.concat(), has_trailer && is_chunked);
            let mut message = b"HTTP/1.1 100 Continue\r\n\r\nHTTP/1.1 200 OK\r\n".to_vec();
            if is_chunked {
                message.extend(b"Transfer-Encoding: Chunked\r\n\r\n");
                for chunk in &chunks {
                    message.extend([format!("{:X};a=b\r\n", chunk.len()).as_bytes(), chunk, b"\r\n"].concat());
                }
                message.extend(if has_trailer { &b"0\r\nA: 1\r\n\r\n"[..] } else { b"0\r\n\r\n" });
            } else {
                message.extend([format!("Content-Length: {}\r\n\r\n", body.len()).as_bytes(), &body].concat());
            }
            prop_assert_eq!(read_response(&message[..cut.index(message.len())], step).unwrap(), None);
            message.extend(b"next");
            prop_assert_eq!(read_response(&message, step).unwrap(), Some((body, has_trailer.into(), b"next".to_vec())));
        }
    }

    #[test]
    fn a_doubtful_chunk_is_an_error() {
        for body in [
            "\r\n\r\n",
            "1\r\nab\r\n",
            "-1\r\n",
            "1;a\nb\r\nc\r\n",
            "1\na\n",
            "11111111111111111\r\n",
            "0\r\n: x\r\n\r\n",
        ] {
            let message = format!("HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n{body}");
            assert!(read_response(message.as_bytes(), 7).is_err(), "{body:?}");
        }
    }
}
