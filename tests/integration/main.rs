//! Drives the real binary, over real sockets, against a real Postgres.

#![allow(clippy::unwrap_used, reason = "a panic is how a test fails")]

mod harness;

mod api;
mod api_files;
mod carrying;
mod change;
mod clearance;
mod config;
mod console;
mod context;
mod estate;
mod fair_shares;
mod health;
mod holding;
mod http1;
mod http2;
mod import;
mod isolation;
mod landlord;
mod library;
mod lifecycle;
mod limits;
mod manual;
mod migrate;
mod moving;
mod plans;
mod provision;
mod resolution;
mod responses;
mod rls;
mod run;
mod sign_up;
mod tenants;
mod tracing;
mod webhooks;
