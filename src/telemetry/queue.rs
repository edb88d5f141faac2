//! A bounded channel whose senders never wait and whose receiver takes batches on its own thread.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use parking_lot::{Condvar, Mutex};

/// How long a batch gathers. Waking the receiver for each item would cost the sender a system call.
const GATHER: Duration = Duration::from_millis(20);

/// The sending end. Once it is dropped, the receiver finishes what is queued.
pub(crate) struct Queue<T> {
    shared: Arc<Shared<T>>,
    capacity: usize,
}

pub(crate) struct Batches<T>(Arc<Shared<T>>);

struct Shared<T> {
    state: Mutex<State<T>>,
    filled: Condvar,
    emptied: Condvar,
}

struct State<T> {
    items: Vec<T>,
    /// Whether the receiver is still working on the batch it took.
    busy: bool,
    closed: bool,
}

impl<T: Send + 'static> Queue<T> {
    pub fn spawn(
        name: &str,
        capacity: usize,
        receive: impl FnOnce(Batches<T>) + Send + 'static,
    ) -> std::io::Result<Self> {
        let state = Mutex::new(State { items: Vec::new(), busy: false, closed: false });
        let shared = Arc::new(Shared { state, filled: Condvar::new(), emptied: Condvar::new() });
        let batches = Batches(shared.clone());
        std::thread::Builder::new().name(name.into()).spawn(move || receive(batches))?;
        Ok(Self { shared, capacity })
    }

    /// Queues all of `items`, or none and returns false if they do not fit.
    pub fn offer(&self, items: &[T]) -> bool
    where
        T: Clone,
    {
        let mut state = self.shared.state.lock();
        let before = state.items.len();
        if before + items.len() > self.capacity {
            return false;
        }
        state.items.extend_from_slice(items);
        drop(state);
        if before == 0 {
            self.shared.filled.notify_one();
        }
        true
    }

    /// Blocks until the receiver has dealt with everything, or until `deadline`.
    pub fn flush(&self, deadline: Instant) {
        let mut state = self.shared.state.lock();
        self.shared.emptied.wait_while_until(
            &mut state,
            |state| state.busy || !state.items.is_empty(),
            deadline,
        );
    }
}

impl<T> Drop for Queue<T> {
    fn drop(&mut self) {
        self.shared.state.lock().closed = true;
        self.shared.filled.notify_one();
    }
}

impl<T> Iterator for Batches<T> {
    type Item = Vec<T>;

    fn next(&mut self) -> Option<Vec<T>> {
        let mut state = self.0.state.lock();
        state.busy = false;
        self.0.emptied.notify_all();
        self.0.filled.wait_while(&mut state, |state| state.items.is_empty() && !state.closed);
        if state.items.is_empty() {
            return None;
        }
        parking_lot::MutexGuard::unlocked(&mut state, || std::thread::sleep(GATHER));
        state.busy = true;
        let next = Vec::with_capacity(state.items.len());
        Some(std::mem::replace(&mut state.items, next))
    }
}
