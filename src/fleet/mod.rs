//! Work across tenants: running commands, provisioning, migrating and checking.

mod clearance;
pub(crate) mod command;
mod connections;
mod console;
pub(crate) mod health;
pub(crate) mod hold;
pub(crate) mod migrate;
mod output;
mod place;
pub(crate) mod provision;
pub(crate) mod relocate;
pub(crate) mod rls;
pub(crate) mod run;
pub(crate) mod signals;
pub(crate) mod tenants;

use self::place::Place;
pub(crate) use self::{
    clearance::Clearance,
    console::{Console, Fleet},
};
