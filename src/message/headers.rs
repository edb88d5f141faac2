//! A message's header lines. They are kept as HTTP/1 sends them, because most only pass through.

use bytes::Bytes;
use http::{HeaderMap, HeaderName, HeaderValue};

/// Room for the lines that the proxy adds.
const SPARE_LINES: usize = 10;
const SPARE_TEXT: usize = 400;

/// Names match in any letter case, and are stored as `Title-Case`, which some old servers need.
#[derive(Default)]
pub(crate) struct Headers {
    /// `Name: value\r\n` for each line there ever was.
    text: Vec<u8>,
    lines: Vec<Line>,
    /// A bit for each line's key, so that most absent names need no search.
    keys: u64,
    /// How much of the text came from the peer.
    received: usize,
}

#[derive(Clone, Copy)]
struct Line {
    key: u32,
    start: u32,
    colon: u32,
    end: u32,
}

impl Headers {
    /// For what httparse has found valid in `size` bytes.
    pub fn parsed(lines: &[httparse::Header<'_>], size: usize) -> Self {
        Self::received(lines.iter().map(|line| (line.name.as_bytes(), line.value)), lines.len(), size)
    }

    pub fn contains(&self, name: &str) -> bool {
        self.get(name).is_some()
    }

    /// The first line's value.
    #[inline]
    pub fn get(&self, name: &str) -> Option<&[u8]> {
        self.all(name).next()
    }

    /// Each line's value.
    #[inline]
    pub fn all<'a>(&'a self, name: &str) -> impl DoubleEndedIterator<Item = &'a [u8]> {
        let key = key(name.as_bytes());
        let lines = if self.keys & bit(key) == 0 { &[] } else { &self.lines[..] };
        lines.iter().filter(move |line| line.is(key, name, &self.text)).map(|line| line.value(&self.text))
    }

    /// The items of a comma-separated header, across all its lines.
    #[inline]
    pub fn list<'a>(&'a self, name: &str) -> impl DoubleEndedIterator<Item = &'a [u8]> {
        let items = self.all(name).flat_map(|line| line.split(|byte| *byte == b','));
        items.map(<[u8]>::trim_ascii).filter(|item| !item.is_empty())
    }

    /// Whether `token` is among the items, in any letter case.
    #[inline]
    pub fn lists(&self, name: &str, token: &str) -> bool {
        self.contains(name) && self.list(name).any(|item| item.eq_ignore_ascii_case(token.as_bytes()))
    }

    /// Whether the sender lets its HTTP/1 connection carry another message.
    pub fn keeps_alive(&self, by_default: bool) -> bool {
        !self.lists("connection", "close") && (by_default || self.lists("connection", "keep-alive"))
    }

    /// `name` must be a valid one. A control character in `value` becomes a space, so that no
    /// caller's mistake can start another line.
    pub fn append(&mut self, name: &str, value: impl AsRef<[u8]>) {
        let value = value.as_ref();
        let is_control = |byte: u8| (byte < b' ' && byte != b'\t') || byte == 0x7f;
        if value.iter().fold(false, |found, byte| found | is_control(*byte)) {
            let clean: Vec<_> =
                value.iter().map(|byte| if is_control(*byte) { b' ' } else { *byte }).collect();
            return self.push(name.as_bytes(), &clean);
        }
        self.push(name.as_bytes(), value);
    }

    /// Replaces all lines of this name.
    pub fn set(&mut self, name: &str, value: impl AsRef<[u8]>) {
        self.remove(name);
        self.append(name, value);
    }

    #[inline]
    pub fn remove(&mut self, name: &str) {
        let key = key(name.as_bytes());
        if self.keys & bit(key) != 0 {
            self.lines.retain(|line| !line.is(key, name, &self.text));
        }
    }

    pub fn retain(&mut self, keeps: impl Fn(&[u8]) -> bool) {
        self.lines.retain(|line| keeps(line.name(&self.text)));
    }

    /// Writes all lines but those named `except`.
    pub fn write(&self, except: &str, out: &mut Vec<u8>) {
        let (key, mut run) = (key(except.as_bytes()), 0..0);
        for line in self.lines.iter().filter(|line| !line.is(key, except, &self.text)) {
            if line.start as usize != run.end {
                out.extend_from_slice(&self.text[run]);
                run = line.start as usize..0;
            }
            run.end = line.end as usize;
        }
        out.extend_from_slice(&self.text[run]);
    }

    /// The proxy's own lines are kept out of HTTP/2's compression table, which tenants share.
    pub fn to_map(&self) -> HeaderMap {
        let text = Bytes::copy_from_slice(&self.text);
        let mut map = HeaderMap::try_with_capacity(self.lines.len() + 1).unwrap_or_default();
        for line in &self.lines {
            let name = HeaderName::from_bytes(line.name(&text));
            let value = HeaderValue::from_maybe_shared(text.slice_ref(line.value(&text)));
            // Only a name of over 64 KiB, or tens of thousands of lines, would not fit.
            if let (Ok(name), Ok(mut value)) = (name, value) {
                value.set_sensitive(line.start as usize >= self.received);
                map.try_append(name, value).ok();
            }
        }
        map
    }

    fn received<'a>(lines: impl Iterator<Item = (&'a [u8], &'a [u8])>, count: usize, size: usize) -> Self {
        let (text, room) = (Vec::with_capacity(size + SPARE_TEXT), Vec::with_capacity(count + SPARE_LINES));
        let mut headers = Self { text, lines: room, keys: 0, received: 0 };
        lines.for_each(|(name, value)| headers.push(name, value));
        headers.received = headers.text.len();
        headers
    }

    #[expect(clippy::cast_possible_truncation, reason = "a head is limited to far less than 4 GiB")]
    fn push(&mut self, name: &[u8], value: &[u8]) {
        let (start, mut case) = (self.text.len(), &CASES[1]);
        self.text.extend(name.iter().map(|byte| {
            std::mem::replace(&mut case, &CASES[usize::from(*byte == b'-')])[usize::from(*byte)]
        }));
        self.text.extend_from_slice(b": ");
        self.text.extend_from_slice(value);
        self.text.extend_from_slice(b"\r\n");
        let (key, colon, end) = (key(name), (start + name.len()) as u32, self.text.len() as u32);
        self.keys |= bit(key);
        self.lines.push(Line { key, start: start as u32, colon, end });
    }
}

impl From<&HeaderMap> for Headers {
    fn from(map: &HeaderMap) -> Self {
        let lines = || map.iter().map(|(name, value)| (name.as_str().as_bytes(), value.as_bytes()));
        Self::received(lines(), map.len(), lines().map(|(name, value)| name.len() + value.len() + 4).sum())
    }
}

impl Line {
    #[inline]
    fn is(self, key: u32, name: &str, text: &[u8]) -> bool {
        self.key == key && self.name(text).eq_ignore_ascii_case(name.as_bytes())
    }

    fn name(self, text: &[u8]) -> &[u8] {
        &text[self.start as usize..self.colon as usize]
    }

    fn value(self, text: &[u8]) -> &[u8] {
        &text[self.colon as usize + 2..self.end as usize - 2]
    }
}

/// Each byte in lower case, and in upper case.
static CASES: [[u8; 256]; 2] = {
    let (mut cases, mut byte) = ([[0; 256]; 2], u8::MAX);
    while byte > 0 {
        cases[0][byte as usize] = byte.to_ascii_lowercase();
        cases[1][byte as usize] = byte.to_ascii_uppercase();
        byte -= 1;
    }
    cases
};

/// The same for every letter case of a name, and different for most other names.
#[inline]
fn key(name: &[u8]) -> u32 {
    let [first, last] = [name.first(), name.last()].map(|byte| byte.map_or(0, |byte| byte | 0x20));
    u32::from_le_bytes([first, last, name.len().to_le_bytes()[0], 0])
}

#[inline]
fn bit(key: u32) -> u64 {
    1 << (key.wrapping_mul(0x9E37_79B1) >> 26)
}

#[cfg(test)]
mod tests {
    use proptest::{collection::vec, prelude::*};

    use super::*;

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn headers_agree_with_a_header_map_and_read_back_as_written(
            steps in vec((0..4, "[aAbB^~][-aAb_]?[aAb]?", "[!-~]([ -~]{0,5}[!-~])?"), 0..20),
        ) {
            let (mut headers, mut model) = (Headers::default(), HeaderMap::new());
            for (step, name, value) in &steps {
                let (key, line) = (name.parse::<HeaderName>().unwrap(), value.parse().unwrap());
                match step {
                    0 => (headers.remove(name), drop(model.remove(key))),
                    1 => (headers.set(name, value), drop(model.insert(key, line))),
                    _ => (headers.append(name, value), model.extend(model.get_all(&key).iter().cloned().chain([line])
                        .map(|line| (key.clone(), line)).collect::<HeaderMap>())),
                };
                prop_assert!(headers.all(name).eq(model.get_all(name.as_str()).iter().map(HeaderValue::as_bytes)));
            }
            let mut text = Vec::new();
            headers.write("", &mut text);
            text.extend(b"\r\n");
            let mut lines = [httparse::EMPTY_HEADER; 20];
            let (size, lines) = httparse::parse_headers(&text, &mut lines).unwrap().unwrap();
            prop_assert_eq!(Headers::parsed(lines, size).to_map(), model);
        }
    }

    #[test]
    fn a_name_goes_out_in_title_case_and_a_value_stays_on_its_line() {
        let (mut headers, mut text) = (Headers::default(), Vec::new());
        headers.append("x-TENANT-id", "a\r\nb: c\0");
        headers.write("", &mut text);
        assert_eq!(text, b"X-Tenant-Id: a  b: c \r\n");
    }

    #[test]
    fn only_the_proxys_own_lines_are_kept_out_of_compression() {
        let mut headers = Headers::parsed(&[httparse::Header { name: "accept", value: b"*/*" }], 0);
        headers.append("x-tenant-db-dsn", "secret");
        let map = headers.to_map();
        assert_eq!([map["accept"].is_sensitive(), map["x-tenant-db-dsn"].is_sensitive()], [false, true]);
    }
}
