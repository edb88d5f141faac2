//! The defaults that a preset brings: its package's table names, prefixes and isolation driver.

use toml::Value;

use super::{Component, Config, Preset};

/// Preset, bootstrapper, option, and the value that keeps the package's existing keys and files valid.
#[rustfmt::skip]
const DEFAULTS: [(Preset, &str, &str, &str); 8] = [
    (Preset::Stancl,  "cache",      "prefix", "tenant_{id}_"),
    (Preset::Stancl,  "cache",      "tag",    "tenant{id}"),
    (Preset::Stancl,  "redis",      "prefix", "tenant{id}"),
    (Preset::Stancl,  "filesystem", "prefix", "tenant{id}/"),
    (Preset::Stancl,  "search",     "prefix", "{id}"),
    (Preset::Symfony, "cache",      "prefix", "{id}."),
    (Preset::Symfony, "filesystem", "prefix", "{settings.filesystem.prefix}"),
    (Preset::Spatie,  "cache",      "prefix", "tenant_id_{id}"),
];

impl Preset {
    /// The package's tables of tenants and of domains.
    pub(super) fn tables(self) -> (Option<&'static str>, Option<&'static str>) {
        match self {
            Self::Native | Self::Query => (None, None),
            Self::Stancl => (Some("tenants"), Some("domains")),
            Self::Symfony => (Some("tenancy_tenants"), None),
            Self::Spatie => (Some("tenants"), None),
            Self::DjangoTenants => (Some("customers_client"), Some("customers_domain")),
        }
    }
}

/// Fills in what the file leaves unsaid.
pub(super) fn fill(config: &mut Config) {
    let Some(landlord) = &mut config.landlord else { return };
    if landlord.preset == Preset::Native && landlord.query.is_some() {
        landlord.preset = Preset::Query;
    }
    let preset = landlord.preset;
    let (tenants, domains) = preset.tables();
    landlord.tenants_table = landlord.tenants_table.take().or(tenants.map(Into::into));
    landlord.domains_table = landlord.domains_table.take().or(domains.map(Into::into));

    for component in &mut config.bootstrappers {
        fill_prefixes(preset, component);
    }
    let database = config.bootstrappers.iter_mut().find(|component| component.kind == "database");
    match (preset, database) {
        (Preset::DjangoTenants, Some(database)) => {
            suggest(database, "driver", "schema");
            if option(database, "driver") == Some("schema") {
                suggest(database, "schema", "{id}");
                suggest(database, "shared_schemas", vec!["public"]);
            }
        }
        (Preset::Stancl | Preset::Spatie, Some(database)) if option(database, "driver") == Some("schema") => {
            suggest(database, "schema", "{settings.database.schema}");
            landlord.name_setting = Some("schema");
        }
        (_, Some(database)) if option(database, "driver") == Some("shared") => {}
        (Preset::Stancl | Preset::Spatie, _) => landlord.name_setting = Some("dbname"),
        _ => {}
    }
}

fn fill_prefixes(preset: Preset, component: &mut Component) {
    let wanted = if option(component, "mode") == Some("tags") { "tag" } else { "prefix" };
    let default = DEFAULTS.into_iter().find(|row| (row.0, row.1, row.2) == (preset, &component.kind, wanted));
    if let Some((.., value)) = default.filter(|_| !component.options.contains_key(wanted)) {
        suggest(component, wanted, value);
        // The packages' prefixes can start one another, but the app's data is already under them.
        suggest(component, "allow_overlap", true);
    }
}

pub(super) fn option<'a>(component: &'a Component, key: &str) -> Option<&'a str> {
    component.options.get(key)?.as_str()
}

fn suggest(component: &mut Component, key: &str, value: impl Into<Value>) {
    component.options.entry(key).or_insert_with(|| value.into());
}
