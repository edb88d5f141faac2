//! Where an HTTP/1 body ends.

use std::io;

use bytes::{Buf, Bytes};
use http_body::Frame;
use httparse::Status::{Complete, Partial};

use super::{Headers, MAX_LINES, invalid};

const MAX_SIZE_LINE: usize = 4096;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Framing {
    /// So many bytes are left.
    Length(u64),
    UntilClose,
    ChunkSize,
    /// So many bytes are left, and then a line break.
    Chunk(u64),
    Trailers,
}

pub(crate) enum Decoded {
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
    pub fn decode(&mut self, input: &mut Bytes, max_trailers: usize) -> io::Result<Decoded> {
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
                    // httparse reads an empty line as zero.
                    Ok(Complete((length, size)))
                        if input[0].is_ascii_hexdigit() && is_plain(&input[..length], MAX_SIZE_LINE) =>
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
                Self::Trailers => return self.decode_trailers(input, max_trailers),
            }
        }
    }

    fn decode_trailers(&mut self, input: &mut Bytes, limit: usize) -> io::Result<Decoded> {
        let (length, trailers) =
            match httparse::parse_headers(input, &mut [httparse::EMPTY_HEADER; MAX_LINES]) {
                Ok(Complete((length, lines))) if is_plain(&input[..length], limit) => {
                    (length, Headers::parsed(lines, length).to_map())
                }
                Ok(Partial) if input.len() < limit => return Ok(Decoded::Incomplete),
                _ => return Err(invalid("the trailers are not valid")),
            };
        input.advance(length);
        *self = Self::ENDED;
        Ok(Decoded::Frame(Frame::trailers(trailers)))
    }
}

/// The `Content-Length`, if there is one. Repeats must agree, and become one line.
pub(crate) fn declared_length(headers: &mut Headers) -> io::Result<Option<u64>> {
    let (mut length, mut count) = (None, 0);
    for item in headers.all("content-length").flat_map(|line| line.split(|byte| *byte == b',')) {
        if digits(item.trim_ascii()).is_none_or(|number| *length.get_or_insert(number) != number) {
            return Err(invalid("Content-Length is not valid"));
        }
        count += 1;
    }
    if let (Some(length), 2..) = (length, count) {
        headers.set("content-length", itoa::Buffer::new().format(length));
    }
    Ok(length)
}

/// `None` for any other transfer coding: with the header gone, the coded bytes would pass unlabelled.
pub(crate) fn is_chunked(headers: &Headers) -> Option<bool> {
    let mut codings = headers.all("transfer-encoding");
    let Some(first) = codings.next() else { return Some(false) };
    (first.eq_ignore_ascii_case(b"chunked") && codings.next().is_none()).then_some(true)
}

/// httparse lets a bare line feed pass, where another parser on the way might see the body go on.
fn is_plain(lines: &[u8], limit: usize) -> bool {
    lines.len() <= limit && lines.split_inclusive(|byte| *byte == b'\n').all(|line| line.ends_with(b"\r\n"))
}

fn digits(text: &[u8]) -> Option<u64> {
    let add =
        |number: u64, byte: &u8| number.checked_mul(10)?.checked_add(char::from(*byte).to_digit(10)?.into());
    // hyper keeps the largest numbers to mean "chunked" and "until close".
    text.iter().try_fold(0, add).filter(|number| !text.is_empty() && *number < 1 << 63)
}

fn take(input: &mut Bytes, left: &mut u64) -> Bytes {
    let taken = input.split_to(usize::try_from(*left).unwrap_or(usize::MAX).min(input.len()));
    *left -= taken.len() as u64;
    taken
}
