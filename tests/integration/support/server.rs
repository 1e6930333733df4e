//! A small HTTP/1 and HTTP/2 server.

use std::convert::Infallible;
use std::future::Future;
use std::net::SocketAddr;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use bytes::Bytes;
use futures_util::FutureExt;
use http::{Request, Response};
use http_body_util::combinators::UnsyncBoxBody;
use http_body_util::{BodyExt, Full};
use hyper::body::Incoming;
use hyper::service::service_fn;
use hyper_util::rt::{TokioExecutor, TokioIo};
use hyper_util::server::conn::auto;
use tokio::net::{TcpListener, UnixListener};
use tokio::task::JoinSet;
use tokio_rustls::TlsAcceptor;
use tokio_util::either::Either;
use tokio_util::task::AbortOnDropHandle;

pub type Body = UnsyncBoxBody<Bytes, hyper::Error>;

pub fn full(bytes: impl Into<Bytes>) -> Body {
    Full::new(bytes.into()).map_err(|never| match never {}).boxed_unsync()
}

pub struct Server {
    pub url: String,
    pub connections: Arc<AtomicUsize>,
    _task: AbortOnDropHandle<()>,
}

impl Server {
    pub async fn start<F, R>(
        tls: Option<Arc<rustls::ServerConfig>>,
        unix: Option<&Path>,
        handler: F,
    ) -> Self
    where
        F: Fn(Request<Incoming>) -> R + Clone + Send + Sync + 'static,
        R: Future<Output = Response<Body>> + Send + 'static,
    {
        let tcp = TcpListener::bind(SocketAddr::from(([127, 0, 0, 1], 0))).await.unwrap();
        let url = format!(
            "{}://{}",
            if tls.is_some() { "https" } else { "http" },
            tcp.local_addr().unwrap()
        );
        let unix = unix.map(|path| UnixListener::bind(path).unwrap());
        let connections = Arc::new(AtomicUsize::new(0));
        let counter = connections.clone();
        let task = tokio::spawn(async move {
            let mut open = JoinSet::new();
            loop {
                let socket = match &unix {
                    Some(unix) => Either::Left(unix.accept().await.unwrap().0),
                    None => Either::Right(tcp.accept().await.unwrap().0),
                };
                counter.fetch_add(1, SeqCst);
                let (tls, handler) = (tls.clone(), handler.clone());
                open.spawn(async move {
                    let socket = match tls {
                        Some(tls) => {
                            Either::Left(TlsAcceptor::from(tls).accept(socket).await.ok()?)
                        }
                        None => Either::Right(socket),
                    };
                    let service =
                        service_fn(move |request| handler(request).map(Ok::<_, Infallible>));
                    let mut builder = auto::Builder::new(TokioExecutor::new());
                    builder
                        .http2()
                        .max_header_list_size(1 << 20)
                        .initial_connection_window_size(1 << 30);
                    builder.serve_connection_with_upgrades(TokioIo::new(socket), service).await.ok()
                });
            }
        });
        Self { url, connections, _task: AbortOnDropHandle::new(task) }
    }
}
