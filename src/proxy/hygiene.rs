//! Removes the headers that must not cross the proxy, in either direction.

use http::{HeaderMap, HeaderName, HeaderValue, Version, header, request::Parts};

use super::forwarding::list;
use crate::bootstrap::{TENANT_ID, folded};

/// What a name means to the proxy. A name that ends in `-` stands for all that start with it.
#[derive(Clone, Copy, PartialEq)]
enum Class {
    /// About one connection only.
    Hop,
    /// Written by a bootstrapper.
    Context,
    /// Never passed on as a client sent it, though an app may send it.
    Request,
    /// Believed from a trusted proxy only.
    Forwarding,
}

const FIXED: [(&str, Class); 27] = [
    ("connection", Class::Hop),
    ("keep-alive", Class::Hop),
    ("proxy-connection", Class::Hop),
    ("proxy-authorization", Class::Hop),
    ("proxy-authenticate", Class::Hop),
    ("te", Class::Hop),
    ("transfer-encoding", Class::Hop),
    ("upgrade", Class::Hop),
    ("x-tenant-", Class::Context),
    ("http2-settings", Class::Request),
    ("expect", Class::Request),
    ("x-request-id", Class::Request),
    ("x-forwarded-for", Class::Request),
    ("x-forwarded-host", Class::Request),
    ("x-forwarded-proto", Class::Request),
    // CGI turns it into HTTP_PROXY.
    ("proxy", Class::Request),
    // Frameworks route by these in place of the path that the proxy checked.
    ("x-original-url", Class::Forwarding),
    ("x-rewrite-url", Class::Forwarding),
    ("forwarded", Class::Forwarding),
    ("x-forwarded-", Class::Forwarding),
    ("x-real-ip", Class::Forwarding),
    ("x-client-ip", Class::Forwarding),
    ("client-ip", Class::Forwarding),
    ("true-client-ip", Class::Forwarding),
    ("cf-connecting-ip", Class::Forwarding),
    ("fastly-client-ip", Class::Forwarding),
    ("x-cluster-client-ip", Class::Forwarding),
];

/// The names that the proxy owns, matched in every spelling that a CGI-style server folds together.
pub(super) struct Reserved {
    names: Vec<(String, Class)>,
    /// By a name's first byte, a bit for each length that could match. Most names stop here.
    sieve: [u64; 128],
}

impl Reserved {
    pub fn new<'a>(context: &[HeaderName], selectors: impl Iterator<Item = &'a HeaderName>) -> Self {
        let mut names: Vec<_> = context.iter().map(|name| (folded(name), Class::Context)).collect();
        names.extend(FIXED.map(|(name, class)| (name.to_owned(), class)));
        names.extend(selectors.map(|name| (folded(name), Class::Request)));
        let mut sieve = [0; 128];
        for (name, _) in &names {
            let lengths = if name.ends_with('-') { u64::MAX } else { 1 };
            sieve[usize::from(name.as_bytes()[0])] |= lengths << name.len().min(63);
        }
        Self { names, sieve }
    }

    pub fn clean_request(&self, head: &mut Parts, from_proxy: bool) {
        let headers = &mut head.headers;
        let wants_trailers =
            list(headers, &header::TE).any(|coding| coding.eq_ignore_ascii_case(b"trailers"));
        self.remove(headers, |name, class| match class {
            Class::Hop | Class::Context | Class::Request => true,
            Class::Forwarding if name.as_str().bytes().any(|byte| fold(byte) != byte) => true,
            // It can name a host, which an app might prefer to the one that the tenant was found by.
            Class::Forwarding => !from_proxy || name == header::FORWARDED,
        });
        if wants_trailers {
            headers.insert(header::TE, HeaderValue::from_static("trailers"));
        }
        if head.version == Version::HTTP_2 {
            join_cookies(headers);
        }
    }

    pub fn clean_request_trailers(&self, trailers: &mut HeaderMap) {
        self.remove(trailers, |_, _| true);
        trailers.remove(header::COOKIE);
    }

    /// For a response's head and its trailers.
    pub fn clean_response(&self, headers: &mut HeaderMap) {
        self.remove(headers, |name, class| {
            class == Class::Hop || (class == Class::Context && name != TENANT_ID)
        });
    }

    fn remove(&self, headers: &mut HeaderMap, unwanted: impl Fn(&HeaderName, Class) -> bool) {
        let mut doomed = Vec::new();
        for name in
            headers.keys().filter(|name| self.class_of(name).is_some_and(|class| unwanted(name, class)))
        {
            doomed.push(name.clone());
            if name == header::CONNECTION {
                let named = list(headers, name).filter(|token| !token.eq_ignore_ascii_case(b"keep-alive"));
                doomed.extend(named.filter_map(|token| HeaderName::from_bytes(token).ok()));
            } else if name == header::TRANSFER_ENCODING {
                // The body was framed by the coding, so a length beside it is a lie.
                doomed.push(header::CONTENT_LENGTH);
            }
        }
        for name in doomed {
            headers.remove(name);
        }
    }

    fn class_of(&self, name: &HeaderName) -> Option<Class> {
        let name = name.as_str().as_bytes();
        if self.sieve[usize::from(fold(*name.first()?))] >> name.len().min(63) & 1 == 0 {
            return None;
        }
        let matches = |known: &str| {
            (known.len() == name.len() || (known.ends_with('-') && known.len() < name.len()))
                && known.bytes().zip(name).all(|(known, byte)| known == fold(*byte))
        };
        self.names.iter().find(|(known, _)| matches(known)).map(|(_, class)| *class)
    }
}

fn fold(byte: u8) -> u8 {
    if byte.is_ascii_alphanumeric() { byte } else { b'-' }
}

/// hyper undoes only `chunked`, so with the header removed any other coding would pass unlabelled.
pub(super) fn is_plainly_framed(headers: &HeaderMap) -> bool {
    list(headers, &header::TRANSFER_ENCODING)
        .enumerate()
        .all(|(index, coding)| index == 0 && coding.eq_ignore_ascii_case(b"chunked"))
}

/// HTTP/2 may split cookies into a field each; HTTP/1.1 apps read only one line.
fn join_cookies(headers: &mut HeaderMap) {
    if headers.get_all(header::COOKIE).iter().nth(1).is_some() {
        let crumbs: Vec<_> = headers.get_all(header::COOKIE).iter().map(HeaderValue::as_bytes).collect();
        if let Ok(joined) = HeaderValue::from_bytes(&crumbs.join(&b"; "[..])) {
            headers.insert(header::COOKIE, joined);
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn no_spelling_of_an_owned_name_survives(
            name in "[xX][-_.!~][tT]enant[-_.+][a-z_-]{0,80}|[oO]rg[-_.*]key|x[_.]forwarded[-_]for|x[_.]request[-_]id",
            from_proxy: bool,
        ) {
            let reserved = Reserved::new(&[HeaderName::from_static("org_key")], [].iter());
            let (mut head, ()) = http::Request::get("/").header(&name, "1").header("api_key", "2").body(()).unwrap().into_parts();
            reserved.clean_request(&mut head, from_proxy);
            prop_assert_eq!(head.headers.keys().collect::<Vec<_>>(), ["api_key"]);
        }
    }
}
