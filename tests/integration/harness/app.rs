//! The app behind the proxy.

use std::{
    convert::Infallible,
    net::{SocketAddr, TcpListener},
    sync::Arc,
};

use bytes::Bytes;
use http::{Request, Response};
use http_body_util::{BodyExt, Full};
use hyper::{body::Incoming, server::conn::http1, service::service_fn};
use hyper_util::rt::TokioIo;
use serde_json::json;
use tokio_util::task::AbortOnDropHandle;

use super::{Client, RUNTIME};

pub struct App {
    pub address: SocketAddr,
    _server: AbortOnDropHandle<()>,
}

impl App {
    /// Answers with the request that it got, which [`super::Reply::seen`] reads.
    pub fn echo() -> Self {
        Self::with(Self::echo_of)
    }

    pub fn with<F: Future<Output = Response<Full<Bytes>>> + Send + 'static>(
        answer: impl Fn(Request<Incoming>) -> F + Send + Sync + 'static,
    ) -> Self {
        let answer = Arc::new(answer);
        Self::accepting(move |stream| {
            let answer = answer.clone();
            let service = service_fn(move |request| {
                let response = answer(request);
                async { Ok::<_, Infallible>(response.await) }
            });
            tokio::spawn(
                http1::Builder::new().max_headers(500).serve_connection(TokioIo::new(stream), service),
            );
        })
    }

    /// Gives each connection to `talk`, on a thread of its own.
    pub fn raw(talk: impl Fn(Client) + Send + Sync + 'static) -> Self {
        let talk = Arc::new(talk);
        Self::accepting(move |stream| {
            let (talk, stream) = (talk.clone(), stream.into_std().unwrap());
            stream.set_nonblocking(false).unwrap();
            std::thread::spawn(move || talk(Client::over(stream)));
        })
    }

    /// Switches every request to a tunnel that sends back what it gets.
    pub fn tunnelling() -> Self {
        Self::raw(|mut proxy| {
            proxy.head().unwrap();
            Self::tunnel(proxy);
        })
    }

    pub fn tunnel(mut proxy: Client) {
        proxy.write("HTTP/1.1 101 Switching Protocols\r\nConnection: Upgrade\r\nUpgrade: websocket\r\n\r\n");
        while let Ok(byte) = proxy.bytes(1) {
            proxy.write(byte);
        }
    }

    pub fn url(&self) -> String {
        format!("http://{}", self.address)
    }

    pub async fn echo_of(request: Request<Incoming>) -> Response<Full<Bytes>> {
        let (head, body) = request.into_parts();
        let body = body.collect().await.map(http_body_util::Collected::to_bytes).unwrap_or_default();
        let lines = head
            .headers
            .iter()
            .map(|(name, value)| json!([name.as_str(), String::from_utf8_lossy(value.as_bytes())]));
        let seen = json!({
            "method": head.method.as_str(),
            "target": head.uri.to_string(),
            "headers": lines.collect::<Vec<_>>(),
            "body": String::from_utf8_lossy(&body),
        });
        Response::new(Full::from(seen.to_string()))
    }

    fn accepting(take: impl Fn(tokio::net::TcpStream) + Send + 'static) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        listener.set_nonblocking(true).unwrap();
        let address = listener.local_addr().unwrap();
        let server = RUNTIME.spawn(async move {
            let listener = tokio::net::TcpListener::from_std(listener).unwrap();
            while let Ok((stream, _)) = listener.accept().await {
                take(stream);
            }
        });
        Self { address, _server: AbortOnDropHandle::new(server) }
    }
}
