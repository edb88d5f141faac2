//! What a client connection is waiting for, and since when. One timer per connection watches it.

use std::{
    future::poll_fn,
    pin::{Pin, pin},
    sync::Arc,
    task::{Poll, ready},
    time::Duration,
};

use parking_lot::{Mutex, MutexGuard};
use tokio::time::{Instant, sleep};

use crate::config::Limits;

/// How often a connection with a request under way is looked at without being woken.
const RECHECK: Duration = Duration::from_secs(10);

#[derive(Clone)]
pub(super) struct Activity(Arc<Mutex<State>>);

#[expect(clippy::struct_excessive_bools, reason = "they are independent facts")]
pub(super) struct State {
    open_requests: u32,
    idle_since: Instant,
    /// When the first byte of the next request came. HTTP/1 only.
    head_since: Option<Instant>,
    blocked_since: Option<Instant>,
    pub is_http2: bool,
    /// The client may still be sending, so the connection cannot rest and must close gently.
    pub has_unread: bool,
    /// An HTTP/1.0 client can tell a cut response from a whole one only by a reset.
    pub ends_by_close: bool,
    pub is_lingering: bool,
}

/// A request on the connection, until its response has ended.
pub(super) struct OpenRequest(Activity);

pub(super) enum Watched<T> {
    Finished(T),
    /// The client is too slow with a request's head, or with taking a response.
    Stalled,
    Idle,
}

impl Activity {
    pub fn new() -> Self {
        Self(Arc::new(Mutex::new(State {
            open_requests: 0,
            idle_since: Instant::now(),
            head_since: None,
            blocked_since: None,
            is_http2: false,
            has_unread: false,
            ends_by_close: false,
            is_lingering: false,
        })))
    }

    pub fn state(&self) -> MutexGuard<'_, State> {
        self.0.lock()
    }

    pub fn open_request(&self, ends_by_close: bool) -> OpenRequest {
        let mut state = self.0.lock();
        state.open_requests += 1;
        (state.head_since, state.ends_by_close) = (None, ends_by_close);
        OpenRequest(self.clone())
    }

    /// Drives `connection` until it ends, stalls, or has been idle for `idle`.
    pub async fn watch<F: Future>(
        &self,
        mut connection: Pin<&mut F>,
        limits: &Limits,
        idle: Duration,
    ) -> Watched<F::Output> {
        let mut timer = pin!(sleep(idle.min(RECHECK)));
        poll_fn(|context| {
            if let Poll::Ready(output) = connection.as_mut().poll(context) {
                return Poll::Ready(Watched::Finished(output));
            }
            loop {
                // The timer is moved back only when it fires, so a busy connection rarely touches it.
                let alarm = self.0.lock().alarm(limits, idle);
                if let Some((deadline, _)) =
                    alarm.as_ref().filter(|(deadline, _)| *deadline < timer.deadline())
                {
                    timer.as_mut().reset(*deadline);
                }
                ready!(timer.as_mut().poll(context));
                let now = Instant::now();
                match alarm {
                    Some((deadline, alarm)) if deadline <= now => return Poll::Ready(alarm),
                    _ => timer.as_mut().reset(alarm.map_or(now + RECHECK, |(deadline, _)| deadline)),
                }
            }
        })
        .await
    }
}

impl State {
    pub fn bytes_came(&mut self) {
        if self.open_requests == 0 && self.head_since.is_none() && !self.is_http2 {
            self.head_since = Some(Instant::now());
        }
    }

    pub fn set_blocked(&mut self, is_blocked: bool) {
        self.blocked_since = is_blocked.then(Instant::now);
    }

    /// An HTTP/2 client sends window updates for as long as it reads.
    pub fn may_still_send(&self) -> bool {
        self.has_unread || self.head_since.is_some() || self.is_http2
    }

    pub fn was_busy_within(&self, period: Duration) -> bool {
        self.open_requests > 0 || self.idle_since.elapsed() < period
    }

    /// Forgets the bytes that came before HTTP began.
    pub fn start_over(&mut self, is_http2: bool) {
        (self.head_since, self.idle_since, self.is_http2) = (None, Instant::now(), is_http2);
    }

    fn alarm<T>(&self, limits: &Limits, idle: Duration) -> Option<(Instant, Watched<T>)> {
        match (self.blocked_since, self.open_requests, self.head_since) {
            _ if self.is_lingering => None,
            (Some(since), ..) => Some((since + limits.client_timeout.0, Watched::Stalled)),
            (None, 0, Some(since)) => Some((since + limits.header_timeout.0, Watched::Stalled)),
            (None, 0, None) => Some((self.idle_since + idle, Watched::Idle)),
            _ => None,
        }
    }
}

impl Drop for OpenRequest {
    fn drop(&mut self) {
        let mut state = self.0.state();
        state.open_requests -= 1;
        state.idle_since = Instant::now();
    }
}

impl OpenRequest {
    pub fn activity(&self) -> &Activity {
        &self.0
    }
}
