//! Whether a request may go on to the app now, later or not at all.

pub(crate) mod hold;
