//! Keeps a worker's requests in step, so that each stage runs for all of them before the next does.

use std::{future::poll_fn, task::Poll};

/// Goes to the back of the worker's queue. tokio's `yield_now` would also poll the sockets.
pub(crate) async fn let_others_catch_up() {
    let mut has_waited = false;
    poll_fn(|context| {
        if std::mem::replace(&mut has_waited, true) {
            return Poll::Ready(());
        }
        context.waker().wake_by_ref();
        Poll::Pending
    })
    .await;
}
