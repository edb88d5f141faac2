//! The operations' messages, as a caller of the API should read them.

/// The operations advise in the command line's terms.
const TERMS: [(&str, &str); 12] = [
    ("pass --update", "pass update=true"),
    ("with --skip", "with skip=COLUMN"),
    ("as in --encoding ", "as in encoding="),
    ("another --encoding", "another encoding"),
    ("add --no-nodes", "set no_nodes"),
    ("add --ignore-node ", "add to ignore_nodes "),
    ("longer --timeout", "longer timeout_seconds"),
    ("--dsn", "dsn"),
    ("--upstream ", "upstream "),
    ("use `tenantry tenant update`", "PATCH the tenant"),
    ("run this command again", "repeat the request"),
    (
        "name a command that copies the data after `--`",
        "the API runs no command, so use `tenantry tenant move`",
    ),
];

pub(super) fn for_callers(message: &str) -> String {
    TERMS.iter().fold(message.into(), |message, (flag, field)| message.replace(flag, field))
}

/// Ends where Postgres or its tools go on to quote a row or a statement, which may hold a secret.
pub(super) fn without_data(error: &anyhow::Error) -> String {
    let text = format!("{error:#}");
    let quotes = ["DETAIL:", "CONTEXT:", "Command was:"].into_iter().filter_map(|word| text.find(word));
    for_callers(text[..quotes.min().unwrap_or(text.len())].trim_end())
}
