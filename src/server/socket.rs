//! A client's TCP stream, which reports its progress and closes without losing the last response.

use std::{
    io::{self, IoSlice},
    mem::MaybeUninit,
    pin::Pin,
    task::{Context, Poll, ready},
    time::Duration,
};

use tokio::{
    io::{AsyncRead, AsyncWrite, Interest, ReadBuf},
    net::TcpStream,
    time::{Instant, Sleep, sleep},
};

use super::{activity::Activity, rewind::Rewind, workers::Seat};
use crate::upstream::{Conduit, poll_io};

/// While closing, input is discarded until it pauses for this long, and for this long in all.
const LINGER_PAUSE: Duration = Duration::from_secs(1);
const LINGER_TOTAL: Duration = Duration::from_secs(30);

pub(super) struct Socket {
    stream: Rewind<TcpStream>,
    activity: Activity,
    pub conduit: Conduit,
    is_blocked: bool,
    is_shut: bool,
    lingering: Option<(Pin<Box<Sleep>>, Instant)>,
    _seat: Seat,
}

impl Socket {
    pub fn new(stream: Rewind<TcpStream>, activity: Activity, seat: Seat) -> Self {
        Self {
            stream,
            activity,
            conduit: Conduit::default(),
            is_blocked: false,
            is_shut: false,
            lingering: None,
            _seat: seat,
        }
    }

    /// `sendmsg` skips the file layer that `writev` goes through.
    fn poll_send(&self, context: &mut Context<'_>, slices: &[IoSlice<'_>]) -> Poll<io::Result<usize>> {
        let stream = &self.stream.inner;
        poll_io(stream, Interest::WRITABLE, context, || socket2::SockRef::from(stream).send_vectored(slices))
    }

    fn note_write(&mut self, result: Poll<io::Result<usize>>) -> Poll<io::Result<usize>> {
        if self.is_blocked != result.is_pending() {
            self.is_blocked = result.is_pending();
            self.activity.state().set_blocked(self.is_blocked);
        }
        result
    }
}

impl AsyncRead for Socket {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let before = buffer.filled().len();
        ready!(Pin::new(&mut self.stream).poll_read(context, buffer))?;
        if buffer.filled().len() > before {
            self.activity.state().bytes_came();
        }
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for Socket {
    fn poll_write(self: Pin<&mut Self>, context: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(context, &[IoSlice::new(bytes)])
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let result = match (Conduit::real(slices), slices) {
            (0, [stand_in, ..]) => self.conduit.poll_drain(&self.stream.inner, stand_in.len(), context),
            (1, [only, ..]) => Pin::new(&mut self.stream).poll_write(context, only),
            (real, _) => self.poll_send(context, &slices[..real]),
        };
        self.note_write(result)
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    /// Closing with unread input sends a reset, and a client still uploading would lose the response.
    fn poll_shutdown(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        let this = self.get_mut();
        if !this.is_shut {
            ready!(Pin::new(&mut this.stream).poll_shutdown(context))?;
            this.is_shut = true;
            let mut state = this.activity.state();
            if state.may_still_send() {
                this.lingering = Some((Box::pin(sleep(LINGER_PAUSE)), Instant::now() + LINGER_TOTAL));
                // From here the lingering's own limits apply.
                state.is_lingering = true;
            }
        }
        let Some((pause, end)) = &mut this.lingering else {
            return Poll::Ready(Ok(()));
        };
        loop {
            let mut space = [MaybeUninit::uninit(); 16 << 10];
            let mut discarded = ReadBuf::uninit(&mut space);
            match Pin::new(&mut this.stream).poll_read(context, &mut discarded) {
                Poll::Pending => return pause.as_mut().poll(context).map(Ok),
                Poll::Ready(Ok(())) if !discarded.filled().is_empty() && Instant::now() < *end => {
                    pause.as_mut().reset(Instant::now() + LINGER_PAUSE);
                }
                Poll::Ready(_) => return Poll::Ready(Ok(())),
            }
        }
    }
}

impl Drop for Socket {
    fn drop(&mut self) {
        if !self.is_shut && self.activity.state().ends_by_close {
            // If this fails the socket is dead already.
            let _ = socket2::SockRef::from(&self.stream.inner).set_linger(Some(Duration::ZERO));
        }
    }
}
