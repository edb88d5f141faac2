//! One client connection, from its first byte to its close.

use std::{
    convert::Infallible,
    net::SocketAddr,
    pin::{Pin, pin},
    sync::Arc,
    time::Duration,
};

use http::{HeaderValue, Request, Response, StatusCode, Version, header};
use http_body_util::BodyExt;
use hyper::{
    body::{Body, Incoming},
    server::conn::{http1, http2},
    service::service_fn,
};
use hyper_util::rt::TokioIo;
use tokio::{io::AsyncWriteExt, net::TcpStream, runtime::Handle, time::timeout};
use tokio_rustls::server::TlsStream;
use tokio_util::either::Either;

use super::{
    activity::{Activity, Watched},
    listeners::Kind,
    proxy_protocol,
    rewind::Rewind,
    socket::Socket,
    workers::{Seat, Worker},
};
use crate::{
    config::{BoxError, Limits},
    proxy::{Peer, spawn_supervised},
    telemetry::diagnostics::Throttle,
};

/// An HTTP/1 connection that is idle for this long gives up hyper's buffers, or closes if the
/// node is draining. Closing sooner would race with a busy client's next request.
const REST: Duration = Duration::from_secs(1);
const MAX_HEADERS: usize = 256;
const MAX_STREAMS: u32 = 256;
/// How much of an HTTP/2 upload is read ahead of the app.
const WINDOW: u32 = 256 << 10;
const HTTP2_PREFACE: &[u8] = b"PRI * HTTP/2.0";

type Stream = Rewind<Either<Socket, Box<TlsStream<Socket>>>>;

pub(super) struct Arrival {
    pub stream: std::net::TcpStream,
    pub address: SocketAddr,
    pub kind: Kind,
    pub seat: Seat,
    pub is_surplus: bool,
}

struct Connection {
    worker: Arc<Worker>,
    peer: Arc<Peer>,
    activity: Activity,
}

pub(super) async fn serve(worker: Arc<Worker>, arrival: Arrival) {
    // Boxed, so that a resting connection's task is small.
    let Some((connection, mut stream)) = Box::pin(open_in_time(worker, arrival)).await else { return };
    if connection.activity.state().is_http2 {
        return Box::pin(connection.serve_http2(stream)).await;
    }
    while let Some(rested) = Box::pin(connection.serve_http1(stream)).await {
        stream = rested;
        let idle = connection.limits().idle_timeout.0.saturating_sub(REST);
        let next_request =
            async { if stream.unread.is_empty() { stream.look_ahead().await } else { Some(()) } };
        let woken = tokio::select! {
            biased;
            woken = timeout(idle, next_request) => woken.ok().flatten(),
            () = connection.worker.draining.cancelled() => None,
        };
        if woken.is_none() {
            return Box::pin(close(stream)).await;
        }
    }
}

async fn open_in_time(worker: Arc<Worker>, arrival: Arrival) -> Option<(Connection, Stream)> {
    let limit = if arrival.is_surplus { REST } else { worker.proxy.pipeline.load().limits.header_timeout.0 };
    let draining = worker.draining.clone();
    let silent_while_draining = async {
        draining.cancelled().await;
        tokio::time::sleep(2 * REST).await;
    };
    tokio::select! {
        opened = timeout(limit, open(worker, arrival)) => opened.ok()?,
        () = silent_while_draining => None,
    }
}

/// Everything before HTTP: the PROXY header, TLS, and which HTTP it will be.
async fn open(
    worker: Arc<Worker>,
    Arrival { stream, address, kind, seat, is_surplus }: Arrival,
) -> Option<(Connection, Stream)> {
    static REPORTS: Throttle = Throttle::new();

    stream.set_nodelay(true).ok()?;
    let (mut stream, mut address) = (Rewind::new(TcpStream::from_std(stream).ok()?), address.ip());
    if kind.proxy_protocol {
        let is_trusted = worker.proxy.pipeline.load().routing.trusts(address);
        let client = if is_trusted {
            proxy_protocol::read(&mut stream, address).await
        } else {
            Err("it is not in server.trusted_proxies")
        };
        if let Err(why) = client
            && (!is_trusted || !stream.unread.is_empty())
            && REPORTS.allows()
        {
            log::warn!("closed a connection from {address}: {why}");
        }
        address = client.ok()?;
    }
    let (activity, mut peer) = (Activity::new(), Peer::new(address, kind.tls));
    peer.is_surplus = is_surplus;
    let socket = Socket::new(stream, activity.clone(), seat);
    let conduit = socket.conduit.clone();
    let mut stream = Rewind::new(if kind.tls {
        let (stream, handshake) = Box::pin(worker.node.tls.accept(socket)).await.ok()?;
        peer.handshake = Some(handshake);
        Either::Right(Box::new(stream))
    } else {
        Either::Left(socket)
    });
    let is_http2 = if peer.handshake.as_ref().is_some_and(|handshake| handshake.is_http2) {
        true
    } else {
        while stream.unread.len() < HTTP2_PREFACE.len() && HTTP2_PREFACE.starts_with(&stream.unread) {
            stream.look_ahead().await?;
        }
        stream.unread.starts_with(HTTP2_PREFACE)
    };
    activity.state().start_over(is_http2);
    peer.conduit = (!kind.tls && !is_http2).then_some(conduit);
    Some((Connection { worker, peer: Arc::new(peer), activity }, stream))
}

async fn close(mut stream: Stream) {
    // The client may be gone already.
    let _ = timeout(2 * REST, stream.shutdown()).await;
}

impl Connection {
    /// Returns the stream if the connection is idle and can be taken up again.
    async fn serve_http1(&self, stream: Stream) -> Option<Stream> {
        let limits = self.limits();
        self.activity.state().bytes_came();
        let mut connection = http1::Builder::new()
            .title_case_headers(true)
            // The conduit's stand-ins must reach the socket uncopied.
            .writev(true)
            .header_read_timeout(None)
            .max_headers(MAX_HEADERS)
            .max_header_size(limits.header_size.in_memory())
            .max_buf_size(limits.header_size.in_memory().max(256 << 10))
            .serve_connection(TokioIo::new(stream), service_fn(|request| self.answer(request)))
            .with_upgrades();
        match self.activity.watch(Pin::new(&mut connection), &limits, REST.min(limits.idle_timeout.0)).await {
            Watched::Finished(Err(error)) if error.is_parse() => {
                self.worker.proxy.note_unreadable(&self.peer, &error);
            }
            Watched::Finished(_) | Watched::Stalled => {}
            Watched::Idle => {
                let parts = connection.into_parts()?;
                let mut stream = parts.io.into_inner();
                stream.unread.splice(..0, parts.read_buf);
                if !self.activity.state().has_unread {
                    return Some(stream);
                }
                close(stream).await;
            }
        }
        None
    }

    async fn serve_http2(&self, stream: Stream) {
        let limits = self.limits();
        let mut builder = http2::Builder::new(Streams);
        builder
            .max_concurrent_streams(MAX_STREAMS)
            .max_header_list_size(u32::try_from(limits.header_size.0).unwrap_or(u32::MAX));
        // Room for every stream's window, so that uploads that wait in a queue or a hold block no other.
        builder.initial_stream_window_size(WINDOW).initial_connection_window_size(WINDOW * MAX_STREAMS);
        let mut connection =
            pin!(builder.serve_connection(TokioIo::new(stream), service_fn(|request| self.answer(request))));
        let idle = if self.peer.is_surplus { REST } else { limits.idle_timeout.0 };
        let watched = self
            .worker
            .draining
            .run_until_cancelled(self.activity.watch(connection.as_mut(), &limits, idle))
            .await;
        if let None | Some(Watched::Idle) = watched {
            connection.as_mut().graceful_shutdown();
            // The end of a recent response may still be waiting for the client's window.
            let is_recent =
                self.activity.state().was_busy_within(limits.client_timeout.0) && !self.peer.is_surplus;
            self.activity.state().start_over(true);
            self.activity
                .watch(connection, &limits, if is_recent { limits.client_timeout.0 } else { 2 * REST })
                .await;
        }
    }

    fn answer(
        &self,
        request: Request<Incoming>,
    ) -> impl Future<
        Output = Result<Response<impl Body<Data = bytes::Bytes, Error = BoxError> + use<>>, Infallible>,
    > + use<> {
        let open = self.activity.open_request(request.version() == Version::HTTP_10);
        let (worker, is_http1) = (self.worker.clone(), request.version() != Version::HTTP_2);
        // Boxed, because hyper moves what it is given several times.
        let response = Box::pin(worker.proxy.clone().handle(request, self.peer.clone()));
        async move {
            let mut response = response.await;
            if is_http1 && response.status() != StatusCode::SWITCHING_PROTOCOLS {
                if response.headers().contains_key(header::CONNECTION) {
                    open.activity().state().has_unread = true;
                } else if worker.draining.is_cancelled() {
                    response.headers_mut().insert(header::CONNECTION, HeaderValue::from_static("close"));
                }
            }
            // The closure ties `open` to the body, which lives until the response's last byte.
            Ok(response.map(|body| body.map_err(move |error| (&open, error).1)))
        }
    }

    fn limits(&self) -> Limits {
        self.worker.proxy.pipeline.load().limits
    }
}

/// Runs each HTTP/2 stream as a task that can be ended alone.
#[derive(Clone, Copy)]
struct Streams;

impl<F: Future<Output = ()> + Send + 'static> hyper::rt::Executor<F> for Streams {
    fn execute(&self, stream: F) {
        spawn_supervised(&Handle::current(), stream);
    }
}
