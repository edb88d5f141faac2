//! Where a response's body ends.

use std::io;

use bytes::{Buf, Bytes};
use http_body::Frame;
use httparse::Status::{Complete, Partial};

use super::{head, invalid};

const MAX_SIZE_LINE: usize = 4096;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Framing {
    /// So many bytes are left.
    Length(u64),
    UntilClose,
    ChunkSize,
    /// So many bytes are left, and then a line break.
    Chunk(u64),
    Trailers,
}

pub(super) enum Decoded {
    Frame(Frame<Bytes>),
    Incomplete,
    End,
}

impl Framing {
    pub const ENDED: Self = Self::Length(0);

    /// The body, if all of it came with the head.
    pub fn take_whole(&mut self, input: &mut Bytes) -> Option<Bytes> {
        let Self::Length(left) = self else { return None };
        (*left <= input.len() as u64).then(|| take(input, left))
    }

    /// Takes the next piece of the body off `input`.
    pub fn decode(&mut self, input: &mut Bytes) -> io::Result<Decoded> {
        loop {
            match self {
                Self::Length(0) => return Ok(Decoded::End),
                _ if input.is_empty() => return Ok(Decoded::Incomplete),
                Self::Chunk(0) => match input.get(..2) {
                    None => return Ok(Decoded::Incomplete),
                    Some(b"\r\n") => {
                        input.advance(2);
                        *self = Self::ChunkSize;
                    }
                    Some(_) => return Err(invalid("a chunk is longer than it said")),
                },
                Self::Length(left) | Self::Chunk(left) => {
                    return Ok(Decoded::Frame(Frame::data(take(input, left))));
                }
                Self::UntilClose => return Ok(Decoded::Frame(Frame::data(std::mem::take(input)))),
                Self::ChunkSize => match httparse::parse_chunk_size(input) {
                    // httparse reads an empty line as zero, and lets a bare line feed hide in an extension.
                    Ok(Complete((length, size)))
                        if input[0].is_ascii_hexdigit() && !input[..length - 1].contains(&b'\n') =>
                    {
                        input.advance(length);
                        *self = if size == 0 { Self::Trailers } else { Self::Chunk(size) };
                    }
                    Ok(Partial) if input.len() < MAX_SIZE_LINE => return Ok(Decoded::Incomplete),
                    _ => return Err(invalid("a chunk's size is not valid")),
                },
                Self::Trailers if input.starts_with(b"\r\n") => {
                    input.advance(2);
                    *self = Self::ENDED;
                }
                Self::Trailers => return self.decode_trailers(input),
            }
        }
    }

    fn decode_trailers(&mut self, input: &mut Bytes) -> io::Result<Decoded> {
        let (length, trailers) =
            match httparse::parse_headers(input, &mut [httparse::EMPTY_HEADER; head::MAX_HEADERS]) {
                Ok(Complete((length, lines))) => (length, head::trailers(lines, input)?),
                Ok(Partial) if input.len() < head::MAX_SIZE => return Ok(Decoded::Incomplete),
                _ => return Err(invalid("the response's trailers are not valid")),
            };
        input.advance(length);
        *self = Self::ENDED;
        Ok(Decoded::Frame(Frame::trailers(trailers)))
    }
}

fn take(input: &mut Bytes, left: &mut u64) -> Bytes {
    let taken = input.split_to(usize::try_from(*left).unwrap_or(usize::MAX).min(input.len()));
    *left -= taken.len() as u64;
    taken
}

/// The body, the number of its trailers, and the unused rest.
#[cfg(any(test, fuzzing))]
type Ended = (Vec<u8>, usize, Vec<u8>);

/// Reads a response that arrives `step` bytes at a time. `None` if it has not ended.
#[cfg(any(test, fuzzing))]
pub(crate) fn read_response(bytes: &[u8], step: usize) -> io::Result<Option<Ended>> {
    let (mut request, ()) = http::Request::new(()).into_parts();
    let (mut input, mut framing, mut body, mut trailers) = (Bytes::new(), None::<Framing>, Vec::new(), 0);
    let mut pieces = bytes.chunks(step);
    while let Some(piece) = pieces.next() {
        input = [&input, piece].concat().into();
        if framing.is_none() {
            framing = head::parse(&mut input, &mut request)?.map(|answer| answer.framing);
        }
        while let Some(framing) = &mut framing {
            match framing.decode(&mut input)? {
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
