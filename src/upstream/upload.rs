//! A request's body on its way to the app.

use std::{
    future::poll_fn,
    pin::Pin,
    sync::Arc,
    task::{Context, Poll, Waker, ready},
    time::Duration,
};

use bytes::Bytes;
use http::HeaderMap;
use http_body::{Body, Frame, SizeHint};
use http_body_util::{BodyExt, Full, combinators::UnsyncBoxBody};
use parking_lot::Mutex;
use tokio::{
    runtime::Handle,
    sync::{Semaphore, SemaphorePermit},
    time::{Instant, timeout},
};

use super::Failure;
use crate::config::BoxError;

/// The bytes that all buffered requests together may hold.
static BUFFER_BUDGET: Semaphore = Semaphore::const_new(1 << 30);

/// How long the rest of an answered HTTP/2 upload is discarded before its stream is reset.
const LINGER: Duration = Duration::from_secs(1);

pub(crate) type ClientBody = UnsyncBoxBody<Bytes, BoxError>;

pub(crate) enum Outgoing {
    /// All of it is at hand, so it can be sent again. Empty for most requests.
    Whole(Full<Bytes>),
    Streamed(Box<Relay>),
}

pub(crate) struct Relay {
    upload: Upload,
    allowance: u64,
    clean_trailers: Box<dyn Fn(&mut HeaderMap) + Send + Sync>,
}

/// A client's body and how it is getting on. The request's guard shares it with the task that
/// sends it, which on HTTP/2 would otherwise outlive the request and hold both streams open.
#[derive(Clone)]
pub(crate) struct Upload(Arc<Mutex<Progress>>);

struct Progress {
    /// `None` once the request has ended.
    body: Option<ClientBody>,
    sender: Option<Waker>,
    since: Instant,
    stage: Stage,
}

#[derive(Clone, Copy, PartialEq)]
enum Stage {
    AwaitingApp,
    AwaitingClient,
    Complete,
    TooLarge,
    Broken,
}

impl Outgoing {
    pub fn empty() -> Self {
        Self::Whole(Full::default())
    }

    pub fn streamed(
        upload: Upload,
        limit: u64,
        clean_trailers: impl Fn(&mut HeaderMap) + Send + Sync + 'static,
    ) -> Self {
        Self::Streamed(Box::new(Relay { upload, allowance: limit, clean_trailers: Box::new(clean_trailers) }))
    }

    /// Reads the whole body into memory, for an app that needs its length. Trailers are dropped.
    pub async fn buffered(upload: &Upload, limit: u64, client_timeout: Duration) -> Result<Self, Failure> {
        struct Held(Vec<u8>, Option<SemaphorePermit<'static>>);
        impl AsRef<[u8]> for Held {
            fn as_ref(&self) -> &[u8] {
                &self.0
            }
        }

        let mut held = Held(Vec::new(), None);
        while let Some(frame) = timeout(client_timeout, poll_fn(|context| upload.poll_frame(context)))
            .await
            .map_err(|_| Failure::ClientStalled)?
        {
            let Ok(data) = frame.map_err(|_| Failure::ClientBroke)?.into_data() else { continue };
            if (held.0.len() + data.len()) as u64 > limit {
                return Err(Failure::TooLarge);
            }
            let share = BUFFER_BUDGET.try_acquire_many(u32::try_from(data.len()).unwrap_or(u32::MAX));
            let share = share.map_err(|_| Failure::Overloaded("buffered requests hold 1 GiB"))?;
            match &mut held.1 {
                Some(permit) => permit.merge(share),
                None => held.1 = Some(share),
            }
            held.0.extend_from_slice(&data);
        }
        Ok(Self::Whole(Bytes::from_owner(held).into()))
    }

    pub(super) fn upload(&self) -> Option<Upload> {
        if let Self::Streamed(relay) = self { Some(relay.upload.clone()) } else { None }
    }
}

impl Upload {
    pub fn new(body: ClientBody) -> Self {
        let progress =
            Progress { body: Some(body), sender: None, since: Instant::now(), stage: Stage::AwaitingApp };
        Self(Arc::new(Mutex::new(progress)))
    }

    pub fn size_hint(&self) -> SizeHint {
        self.0.lock().body.as_ref().map(Body::size_hint).unwrap_or_default()
    }

    /// Breaks off what is left. Some clients, curl 7.88 among them, lose a complete response if its
    /// HTTP/2 stream is reset at once, so `gently` gives them time to read it.
    pub fn end(&self, gently: bool) {
        let (body, sender) = match &mut *self.0.lock() {
            Progress { stage: Stage::Complete, .. } => return,
            progress => (progress.body.take(), progress.sender.take()),
        };
        sender.into_iter().for_each(Waker::wake);
        if let (true, Some(mut body), Ok(runtime)) = (gently, body, Handle::try_current()) {
            runtime.spawn(timeout(LINGER, async move { while let Some(Ok(_)) = body.frame().await {} }));
        }
    }

    pub fn is_complete(&self) -> bool {
        self.0.lock().stage == Stage::Complete
    }

    /// What the client did wrong, if the upload ended through no fault of the app's.
    pub(super) fn failure(&self) -> Option<Failure> {
        match self.0.lock().stage {
            Stage::TooLarge => Some(Failure::TooLarge),
            Stage::Broken => Some(Failure::ClientBroke),
            _ => None,
        }
    }

    /// When the upload last moved, and whether it is the client's turn.
    pub(super) fn last_move(&self) -> (Instant, bool) {
        let progress = self.0.lock();
        (progress.since, progress.stage == Stage::AwaitingClient)
    }

    fn poll_frame(&self, context: &mut Context<'_>) -> Poll<Option<Result<Frame<Bytes>, &'static str>>> {
        let mut progress = self.0.lock();
        let Some(body) = &mut progress.body else { return Poll::Ready(Some(Err("the request has ended"))) };
        let polled = Pin::new(&mut *body).poll_frame(context);
        let stage = match &polled {
            Poll::Pending => Stage::AwaitingClient,
            Poll::Ready(Some(Err(_))) => Stage::Broken,
            Poll::Ready(Some(Ok(frame))) if frame.is_data() && !body.is_end_stream() => Stage::AwaitingApp,
            Poll::Ready(_) => Stage::Complete,
        };
        if (progress.stage, stage) != (Stage::AwaitingClient, Stage::AwaitingClient) {
            (progress.since, progress.stage) = (Instant::now(), stage);
        }
        progress.sender = polled.is_pending().then(|| context.waker().clone());
        polled.map_err(|_| "the client's upload broke off")
    }
}

impl Body for Outgoing {
    type Data = Bytes;
    type Error = &'static str;

    fn poll_frame(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Self::Error>>> {
        match self.get_mut() {
            Self::Whole(whole) => Pin::new(whole).poll_frame(context).map_err(|never| match never {}),
            Self::Streamed(relay) => relay.poll_frame(context),
        }
    }

    fn is_end_stream(&self) -> bool {
        match self {
            Self::Whole(whole) => whole.is_end_stream(),
            Self::Streamed(relay) => relay.upload.0.lock().body.as_ref().is_some_and(Body::is_end_stream),
        }
    }

    fn size_hint(&self) -> SizeHint {
        match self {
            Self::Whole(whole) => whole.size_hint(),
            Self::Streamed(relay) => relay.upload.size_hint(),
        }
    }
}

impl Relay {
    fn poll_frame(&mut self, context: &mut Context<'_>) -> Poll<Option<Result<Frame<Bytes>, &'static str>>> {
        let Some(mut frame) = ready!(self.upload.poll_frame(context)?) else { return Poll::Ready(None) };
        frame.trailers_mut().map(&self.clean_trailers);
        let Some(left) = self.allowance.checked_sub(frame.data_ref().map_or(0, Bytes::len) as u64) else {
            self.upload.0.lock().stage = Stage::TooLarge;
            return Poll::Ready(Some(Err("the upload is too large")));
        };
        self.allowance = left;
        Poll::Ready(Some(Ok(frame)))
    }
}
