//! Keeping secrets out of what people read.

use std::fmt;

use serde::{Deserialize, Serialize};
use serde_json::Value;

pub(crate) const MASK: &str = "***";

/// Text that prints masked. It serializes as it is; [`mask_json`] masks whole documents.
#[derive(Clone, PartialEq, Eq, Deserialize, Serialize)]
#[serde(transparent)]
pub(crate) struct Secret(String);

impl Secret {
    pub fn expose(&self) -> &str {
        &self.0
    }
}

impl From<String> for Secret {
    fn from(text: String) -> Self {
        Self(text)
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(MASK)
    }
}

/// Whether a key, header or parameter of this name is likely to hold a secret.
pub(crate) fn is_secret_name(name: &str) -> bool {
    let name = name.to_ascii_lowercase();
    ["pass", "pwd", "secret", "token", "key", "auth", "credential", "signature"]
        .iter()
        .any(|word| name.contains(word))
}

/// Masks a URL's credentials, also where they are badly escaped. Other text comes back as it is.
pub(crate) fn mask_url(text: &str) -> String {
    let Some((scheme, rest)) = text.split_once("://") else {
        return mask_pairs(text);
    };
    let Some((login, place)) = rest.rsplit_once('@') else {
        return mask_pairs(text);
    };
    let in_query = login.split_once('?').is_some_and(|(before, _)| before.contains('/'));
    match login.split_once(':') {
        // The last `@` may lie inside a secret parameter, whose rest must not show.
        _ if in_query => format!("{scheme}://{MASK}"),
        Some((user, _)) => format!("{scheme}://{user}:{MASK}@{}", mask_pairs(place)),
        None if scheme.starts_with("postgres") || scheme.starts_with("mysql") => mask_pairs(text),
        // Mail and error-tracking services put an API key where the user goes.
        None => format!("{scheme}://{MASK}@{}", mask_pairs(place)),
    }
}

fn mask_pairs(text: &str) -> String {
    const SEPARATORS: [char; 4] = ['?', '&', ';', ' '];
    let mask = |piece: &str| match piece.split_once('=') {
        Some((name, value)) if is_secret_name(name) => {
            format!("{name}={MASK}{}", &value[value.trim_end_matches(SEPARATORS).len()..])
        }
        _ => piece.to_owned(),
    };
    text.split_inclusive(SEPARATORS).map(mask).collect()
}

/// Masks every value under a secret's name, and the credentials of every URL.
pub(crate) fn mask_json(value: &mut Value) {
    match value {
        Value::String(text) => *text = mask_url(text),
        Value::Array(items) => items.iter_mut().for_each(mask_json),
        Value::Object(map) => {
            for (name, value) in map {
                if is_secret_name(name) && !value.is_null() && !value.is_boolean() {
                    *value = MASK.into();
                } else {
                    mask_json(value);
                }
            }
        }
        _ => {}
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn credentials_are_masked_wherever_a_url_puts_them() {
        for (url, masked) in [
            ("postgres://app:p@ss/w#rd@db:5432/a", "postgres://app:***@db:5432/a"),
            (
                "postgres://app@db/a?password=x&sslmode=require",
                "postgres://app@db/a?password=***&sslmode=require",
            ),
            ("postgres://db/a?password=x@y", "postgres://***"),
            ("redis://:x@cache", "redis://:***@cache"),
            ("sendgrid://KEY@default", "sendgrid://***@default"),
            ("host=db password=x user=app", "host=db password=*** user=app"),
            ("hello@acme.test", "hello@acme.test"),
        ] {
            assert_eq!(mask_url(url), masked);
        }
    }
}
