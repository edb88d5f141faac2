//! Numbers that take a byte for every seven bits, and byte strings that start with their length as one.

const MORE: u8 = 0x80;

pub(crate) fn push(out: &mut Vec<u8>, mut number: usize) {
    while number >= usize::from(MORE) {
        out.push(number.to_le_bytes()[0] | MORE);
        number >>= 7;
    }
    out.push(number.to_le_bytes()[0]);
}

pub(crate) fn push_bytes(out: &mut Vec<u8>, bytes: &[u8]) {
    push(out, bytes.len());
    out.extend_from_slice(bytes);
}

/// The number that [`push`] wrote at the start, and what follows it.
pub(crate) fn split(bytes: &[u8]) -> (usize, &[u8]) {
    let (mut number, mut at) = (0, 0);
    loop {
        number |= usize::from(bytes[at] & !MORE) << (7 * at);
        if bytes[at] < MORE {
            return (number, &bytes[at + 1..]);
        }
        at += 1;
    }
}

/// The string that [`push_bytes`] wrote at the start, and what follows it.
pub(crate) fn split_bytes(bytes: &[u8]) -> (&[u8], &[u8]) {
    let (length, rest) = split(bytes);
    rest.split_at(length)
}
