//! Which tenants a command works on, and how far it has come.

use std::collections::BTreeSet;

use indicatif::{ProgressBar, ProgressStyle};

use crate::{
    registry::{Lookup, Registry},
    tenant::Tenant,
};

/// The named tenants in any status, or with none named, all that are `wanted`, by id.
pub(super) fn select(
    registry: &Registry,
    named: &[String],
    wanted: impl Fn(&Tenant) -> bool,
) -> anyhow::Result<Vec<Tenant>> {
    let index = registry.index();
    if named.is_empty() {
        let mut tenants: Vec<_> = index.iter().filter(|tenant| wanted(tenant)).cloned().collect();
        tenants.sort_unstable_by(|a, b| a.id().cmp(b.id()));
        return Ok(tenants);
    }
    let (mut tenants, mut seen) = (Vec::new(), BTreeSet::new());
    for id in named {
        let tenant = match index.by_id(id) {
            Lookup::Found(tenant) => tenant,
            Lookup::Contested(a, b) => anyhow::bail!("{id:?} could be {} or {}: rename one", a.id(), b.id()),
            Lookup::Unknown => anyhow::bail!("there is no tenant {id:?}: see `tenantry tenant list`"),
        };
        tenants.extend(seen.insert(tenant.id()).then(|| tenant.clone()));
    }
    Ok(tenants)
}

/// Drawn only where standard error is a terminal.
pub(super) fn progress_bar(total: usize) -> ProgressBar {
    let style = ProgressStyle::with_template("{bar:30} {pos}/{len}, {eta} left");
    ProgressBar::new(total as u64).with_style(style.unwrap_or_else(|_| ProgressStyle::default_bar()))
}

/// The first few, so that a summary stays one line.
pub(super) fn some_of(names: &[impl AsRef<str>]) -> String {
    const SHOWN: usize = 20;
    let shown: Vec<_> = names.iter().take(SHOWN).map(AsRef::as_ref).collect();
    let rest = if names.len() > SHOWN { format!(" and {} more", names.len() - SHOWN) } else { String::new() };
    shown.join(", ") + &rest
}
