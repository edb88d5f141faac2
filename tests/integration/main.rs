//! Drives the real binary, over real sockets, against a real Postgres.

#![allow(clippy::unwrap_used, reason = "a panic is how a test fails")]

#[allow(dead_code, unused_imports)]
mod harness;

mod carrying;
mod change;
mod context;
mod lifecycle;
mod limits;
mod resolution;
