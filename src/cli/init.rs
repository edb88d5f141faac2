//! `tenantry init`.

use std::{
    fs::OpenOptions,
    io::{ErrorKind, Write},
};

use anyhow::{Context, bail};

use super::{Invocation, print};

#[derive(clap::Args)]
pub(super) struct Arguments {
    /// Where the tenants are listed
    #[arg(long, value_enum, default_value = "native")]
    preset: Template,
    /// Replace an existing file
    #[arg(long)]
    force: bool,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Template {
    /// In tenantry's own tables in Postgres
    Native,
    /// In the config file itself
    Embedded,
}

pub(super) fn run(arguments: &Arguments, invocation: &Invocation) -> anyhow::Result<()> {
    let (text, next) = match arguments.preset {
        Template::Native => {
            (include_str!("../../config/native.toml"), "`tenantry landlord setup` and `tenantry serve`")
        }
        Template::Embedded => (include_str!("../../config/embedded.toml"), "`tenantry serve`"),
    };
    let name = invocation.file.display();
    let opened = OpenOptions::new()
        .write(true)
        .create(true)
        .truncate(true)
        .create_new(!arguments.force)
        .open(&invocation.file);
    if opened.as_ref().is_err_and(|error| error.kind() == ErrorKind::AlreadyExists) {
        bail!("{name} exists: pass --force to replace it");
    }
    opened
        .and_then(|mut file| file.write_all(text.as_bytes()))
        .with_context(|| format!("cannot write {name}"))?;
    Ok(print(format_args!("Wrote {name}. Edit it, then run {next}."))?)
}
