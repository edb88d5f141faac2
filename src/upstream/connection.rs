//! Opening an HTTP/1.1 or HTTP/2 connection to an endpoint.

use std::{
    path::Path,
    sync::{Arc, atomic::AtomicBool},
    time::Duration,
};

use hyper::client::conn::{http1, http2};
use hyper_util::rt::{TokioExecutor, TokioIo, TokioTimer};
use rustix::io::Errno;
use rustls::pki_types::ServerName;
use tokio::net::{TcpStream, UnixStream};
use tokio_rustls::TlsConnector;
use tokio_util::task::AbortOnDropHandle;

use super::{
    Endpoint, Outgoing, Pool,
    endpoint::Address,
    wire::{Stream, Wire},
};
use crate::{
    config::{BoxError, Scheme, trust},
    telemetry::diagnostics::describe,
};

/// The largest response head, and the most that is read ahead of a slow client.
const BUFFER: u32 = 256 << 10;
const MAX_HEADERS: usize = 256;
/// Beyond this many streams another HTTP/2 connection is opened.
const MAX_STREAMS: usize = 100;

pub(super) enum Connection {
    Http1(Http1),
    Http2(Http2),
}

pub(super) struct Http1 {
    pub sender: http1::SendRequest<Outgoing>,
    pub heard: Arc<AtomicBool>,
    /// Ends the connection with its handle, also in the middle of an upload that nobody reads.
    _driver: AbortOnDropHandle<hyper::Result<()>>,
}

#[derive(Clone)]
pub(super) struct Http2 {
    pub sender: http2::SendRequest<Outgoing>,
    /// One reference for the pool, and one for each open stream.
    users: Arc<()>,
}

pub(super) struct Unopened {
    pub why: String,
    /// The fault is this process's, so it says nothing about the server.
    pub lacks_descriptor: bool,
}

pub(super) struct TlsSettings {
    any_version: TlsConnector,
    http1_only: TlsConnector,
}

impl Connection {
    pub async fn open(pool: &Pool, endpoint: &Endpoint, http1_only: bool) -> Result<Self, Unopened> {
        let limit = pool.settings.connect_timeout.0;
        match tokio::time::timeout(limit, Self::establish(pool, endpoint, http1_only)).await {
            Ok(opened) => opened.map_err(|error| Unopened {
                why: format!("cannot connect: {}", describe(&*error)),
                lacks_descriptor: matches!(
                    error.downcast_ref().and_then(Errno::from_io_error),
                    Some(Errno::MFILE | Errno::NFILE)
                ),
            }),
            Err(_) => Err(Unopened {
                why: format!("cannot connect within {}", humantime::format_duration(limit)),
                lacks_descriptor: false,
            }),
        }
    }

    async fn establish(pool: &Pool, endpoint: &Endpoint, http1_only: bool) -> Result<Self, BoxError> {
        let mut stream: Box<dyn Stream> = match &endpoint.address {
            Address::Unix(path) => Box::new(UnixStream::connect(path).await?),
            Address::Tcp(address) => {
                let stream = TcpStream::connect(address).await?;
                stream.set_nodelay(true)?;
                Box::new(stream)
            }
        };
        let mut is_http2 = endpoint.server.scheme == Scheme::H2c && !http1_only;
        if let (Scheme::Https, Some(tls)) = (endpoint.server.scheme, &pool.tls) {
            let name = ServerName::try_from(
                pool.settings.tls_name.as_ref().unwrap_or(&endpoint.server.host).clone(),
            )?;
            let connector = if http1_only { &tls.http1_only } else { &tls.any_version };
            let secured = connector.connect(name, stream).await?;
            is_http2 = secured.get_ref().1.alpn_protocol() == Some(b"h2");
            stream = Box::new(secured);
        }
        if is_http2 {
            let (sender, driver) = http2::Builder::new(TokioExecutor::new())
                .timer(TokioTimer::new())
                // gRPC servers hang up on a client that pings more often.
                .keep_alive_interval(Duration::from_mins(5))
                .max_header_list_size(BUFFER)
                // Room for every stream's window, so that stalled clients cannot starve the others.
                .initial_stream_window_size(BUFFER)
                .initial_connection_window_size(BUFFER * 128)
                .handshake(TokioIo::new(stream))
                .await?;
            tokio::spawn(driver);
            return Ok(Self::Http2(Http2 { sender, users: Arc::new(()) }));
        }
        let heard = Arc::new(AtomicBool::new(false));
        let (sender, driver) = http1::Builder::new()
            .title_case_headers(true)
            .max_headers(MAX_HEADERS)
            .max_buf_size(BUFFER as usize)
            .handshake(TokioIo::new(Wire { stream, heard: heard.clone() }))
            .await?;
        Ok(Self::Http1(Http1 {
            sender,
            heard,
            _driver: AbortOnDropHandle::new(tokio::spawn(driver.with_upgrades())),
        }))
    }
}

impl Http1 {
    pub fn is_ready(&self) -> bool {
        self.sender.is_ready()
    }
}

impl Http2 {
    pub fn has_room(&self) -> bool {
        !self.sender.is_closed() && Arc::strong_count(&self.users) <= MAX_STREAMS
    }

    pub fn is_busy(&self) -> bool {
        !self.sender.is_closed() && Arc::strong_count(&self.users) > 1
    }
}

impl TlsSettings {
    pub fn new(ca_file: Option<&Path>) -> Result<Self, String> {
        let config = trust::client().with_root_certificates(trust::roots(ca_file)?).with_no_client_auth();
        let offering = |protocols: &[&[u8]]| {
            let mut config = config.clone();
            config.alpn_protocols = protocols.iter().map(|protocol| protocol.to_vec()).collect();
            TlsConnector::from(Arc::new(config))
        };
        Ok(Self { any_version: offering(&[b"h2", b"http/1.1"]), http1_only: offering(&[b"http/1.1"]) })
    }
}
