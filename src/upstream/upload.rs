//! A request's body on its way to the app.

use std::{
    pin::Pin,
    sync::Arc,
    task::{Context, Poll},
    time::Duration,
};

use bytes::Bytes;
use http::HeaderMap;
use http_body::{Body, Frame, SizeHint};
use http_body_util::BodyExt;
use hyper::body::Incoming;
use parking_lot::Mutex;
use tokio::{
    sync::{Semaphore, SemaphorePermit},
    time::{Instant, timeout},
};

use super::Failure;

/// The bytes that all buffered requests together may hold.
static BUFFER_BUDGET: Semaphore = Semaphore::const_new(1 << 30);

pub(crate) enum Outgoing {
    /// All of it is at hand, so it can be sent again. Empty for most requests.
    Whole(Bytes),
    Streamed(Box<Upload>),
}

pub(crate) struct Upload {
    body: Incoming,
    allowance: u64,
    clean_trailers: Box<dyn Fn(&mut HeaderMap) + Send + Sync>,
    watch: UploadWatch,
}

/// How an upload is getting on, for whoever waits for the response.
#[derive(Clone)]
pub(crate) struct UploadWatch(Arc<Mutex<Progress>>);

struct Progress {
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
    pub fn streamed(
        body: Incoming,
        limit: u64,
        clean_trailers: impl Fn(&mut HeaderMap) + Send + Sync + 'static,
    ) -> Self {
        let watch =
            UploadWatch(Arc::new(Mutex::new(Progress { since: Instant::now(), stage: Stage::AwaitingApp })));
        Self::Streamed(Box::new(Upload {
            body,
            allowance: limit,
            clean_trailers: Box::new(clean_trailers),
            watch,
        }))
    }

    /// Reads the whole body into memory, for an app that needs its length. Trailers are dropped.
    pub async fn buffered(mut body: Incoming, limit: u64, client_timeout: Duration) -> Result<Self, Failure> {
        struct Held(Vec<u8>, Option<SemaphorePermit<'static>>);
        impl AsRef<[u8]> for Held {
            fn as_ref(&self) -> &[u8] {
                &self.0
            }
        }

        let mut held = Held(Vec::new(), None);
        while let Some(frame) =
            timeout(client_timeout, body.frame()).await.map_err(|_| Failure::ClientStalled)?
        {
            let Ok(data) = frame.map_err(|_| Failure::ClientBroke)?.into_data() else { continue };
            if (held.0.len() + data.len()) as u64 > limit {
                return Err(Failure::TooLarge);
            }
            let share = BUFFER_BUDGET.try_acquire_many(u32::try_from(data.len()).unwrap_or(u32::MAX));
            let share = share.map_err(|_| Failure::BuffersFull)?;
            match &mut held.1 {
                Some(permit) => permit.merge(share),
                None => held.1 = Some(share),
            }
            held.0.extend_from_slice(&data);
        }
        Ok(Self::Whole(Bytes::from_owner(held)))
    }

    pub fn watch(&self) -> Option<UploadWatch> {
        if let Self::Streamed(upload) = self { Some(upload.watch.clone()) } else { None }
    }
}

impl UploadWatch {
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
}

impl Body for Outgoing {
    type Data = Bytes;
    type Error = &'static str;

    fn poll_frame(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Self::Error>>> {
        match self.get_mut() {
            Self::Whole(bytes) => {
                Poll::Ready((!bytes.is_empty()).then(|| Ok(Frame::data(std::mem::take(bytes)))))
            }
            Self::Streamed(upload) => upload.poll_frame(context),
        }
    }

    fn is_end_stream(&self) -> bool {
        match self {
            Self::Whole(bytes) => bytes.is_empty(),
            Self::Streamed(upload) => upload.body.is_end_stream(),
        }
    }

    fn size_hint(&self) -> SizeHint {
        match self {
            Self::Whole(bytes) => SizeHint::with_exact(bytes.len() as u64),
            Self::Streamed(upload) => upload.body.size_hint(),
        }
    }
}

impl Upload {
    fn poll_frame(&mut self, context: &mut Context<'_>) -> Poll<Option<Result<Frame<Bytes>, &'static str>>> {
        let (stage, result) = match Pin::new(&mut self.body).poll_frame(context) {
            Poll::Pending => (Stage::AwaitingClient, Poll::Pending),
            Poll::Ready(None) => (Stage::Complete, Poll::Ready(None)),
            Poll::Ready(Some(Err(_))) => {
                (Stage::Broken, Poll::Ready(Some(Err("the client's upload broke off"))))
            }
            Poll::Ready(Some(Ok(mut frame))) => {
                frame.trailers_mut().map(&self.clean_trailers);
                match self.allowance.checked_sub(frame.data_ref().map_or(0, Bytes::len) as u64) {
                    None => (Stage::TooLarge, Poll::Ready(Some(Err("the upload is too large")))),
                    Some(left) => {
                        self.allowance = left;
                        let is_last = frame.is_trailers() || self.body.is_end_stream();
                        (
                            if is_last { Stage::Complete } else { Stage::AwaitingApp },
                            Poll::Ready(Some(Ok(frame))),
                        )
                    }
                }
            }
        };
        let mut progress = self.watch.0.lock();
        if (progress.stage, stage) != (Stage::AwaitingClient, Stage::AwaitingClient) {
            *progress = Progress { since: Instant::now(), stage };
        }
        result
    }
}
