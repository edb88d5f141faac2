//! django-tenants: a tenant is its schema's name, and all other columns are the app's.

use super::{Attributes, Row};

/// The row of the shared schema, whose domains are the central site.
pub(super) const CENTRAL: &str = "public";

pub(super) fn map(mut row: Attributes, tenant: &mut Row) -> Result<(), String> {
    row.take("schema_name");
    tenant.name = row.text("name")?;
    tenant.keep(row);
    Ok(())
}
