//! TLS from clients: picks a certificate by the name in the handshake.

mod certificate;
mod files;

use std::{io, sync::Arc};

use arc_swap::ArcSwap;
use rustls::server::Acceptor;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio_rustls::{LazyConfigAcceptor, server::TlsStream};

use self::certificate::{Certificate, Resumption};
pub(crate) use self::files::CertificateSet;
use crate::config::{Config, ConfigError};

/// Lives as long as the process, so that sessions resume across reloads.
pub(crate) struct Tls {
    resumption: Resumption,
    configured: ArcSwap<CertificateSet>,
}

/// What the client was shown in the handshake.
pub(crate) struct Handshake {
    server_name: Option<Box<str>>,
    certificate: Arc<Certificate>,
    pub is_http2: bool,
}

impl Tls {
    pub fn new() -> Result<Self, rustls::Error> {
        Ok(Self { resumption: Resumption::new()?, configured: ArcSwap::default() })
    }

    /// Reads the config's certificates without putting them to use.
    pub fn load(&self, config: &Config) -> Result<CertificateSet, ConfigError> {
        CertificateSet::load(config, &self.resumption)
    }

    pub fn install(&self, certificates: CertificateSet) {
        self.configured.store(Arc::new(certificates));
    }

    /// Picks up certificate files that have changed. Blocks on the disk.
    pub fn refresh(&self) {
        let current = self.configured.load_full();
        if let Some(renewed) = current.refreshed(&self.resumption) {
            self.configured.compare_and_swap(&current, Arc::new(renewed));
        }
    }

    pub async fn accept<S: AsyncRead + AsyncWrite + Unpin>(
        &self,
        stream: S,
    ) -> io::Result<(TlsStream<S>, Handshake)> {
        let start = LazyConfigAcceptor::new(Acceptor::default(), stream).await?;
        let server_name: Option<Box<str>> =
            start.client_hello().server_name().map(|name| name.trim_end_matches('.').into());
        let configured = self.configured.load_full();
        let certificate =
            server_name.as_deref().and_then(|name| configured.covering(name)).or(configured.fallback());
        let certificate =
            certificate.ok_or_else(|| io::Error::other("no certificate for this name"))?.clone();
        let stream = start.into_stream(certificate.server_config()).await?;
        let is_http2 = stream.get_ref().1.alpn_protocol() == Some(b"h2");
        Ok((stream, Handshake { server_name, certificate, is_http2 }))
    }
}

impl Handshake {
    /// Browsers reuse a connection for every host that its certificate covers, so those all pass.
    /// A client that named no server has checked no name.
    pub fn serves(&self, host: &str) -> bool {
        self.server_name.as_deref().is_none_or(|name| name == host) || self.certificate.covers(host)
    }
}
