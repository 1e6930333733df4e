//! The upstream. It notes every request that reaches it.

use std::path::Path;
use std::sync::{Arc, Mutex};

use bytes::Bytes;
use http::{HeaderMap, Request, Response, Version};
use http_body_util::BodyExt;
use hyper::body::Incoming;
use hyper_util::rt::TokioIo;
use tokio::sync::Semaphore;

use super::server::{Body, Server, full};

pub struct Api {
    pub server: Server,
    state: Arc<State>,
}

struct State {
    seen: Mutex<Vec<Seen>>,
    release: Semaphore,
}

#[derive(Clone, Debug, Default)]
pub struct Seen {
    pub method: String,
    pub target: String,
    pub version: Version,
    pub headers: HeaderMap,
    pub body: Bytes,
    pub trailers: HeaderMap,
}

impl Seen {
    /// Every value of a header, joined with ` | `.
    pub fn header(&self, name: &str) -> String {
        self.headers
            .get_all(name)
            .iter()
            .map(|value| String::from_utf8_lossy(value.as_bytes()))
            .collect::<Vec<_>>()
            .join(" | ")
    }

    pub fn user(&self) -> String {
        self.header("x-forwarded-user")
    }
}

impl Api {
    pub async fn start() -> Self {
        Self::start_on(None, None).await
    }

    pub async fn start_on(tls: Option<Arc<rustls::ServerConfig>>, unix: Option<&Path>) -> Self {
        let state = Arc::new(State { seen: Mutex::default(), release: Semaphore::new(0) });
        let shared = state.clone();
        Self {
            server: Server::start(tls, unix, move |request| answer(shared.clone(), request)).await,
            state,
        }
    }

    pub fn count(&self) -> usize {
        self.state.seen.lock().unwrap().len()
    }

    pub fn last(&self) -> Seen {
        self.state.seen.lock().unwrap().last().cloned().unwrap()
    }

    /// Lets one request for `/hold` be answered.
    pub fn release(&self) {
        self.state.release.add_permits(1);
    }
}

/// `/echo` streams the body back, `/hold` waits, an upgrade echoes bytes, and the rest answer with the user.
async fn answer(state: Arc<State>, mut request: Request<Incoming>) -> Response<Body> {
    let (method, target, version, headers) = (
        request.method().to_string(),
        request.uri().to_string(),
        request.version(),
        request.headers().clone(),
    );
    let position = {
        let mut seen = state.seen.lock().unwrap();
        seen.push(Seen { method, target, version, headers: headers.clone(), ..Seen::default() });
        seen.len() - 1
    };
    if let Some(protocol) = headers.get("upgrade") {
        let upgrade = hyper::upgrade::on(&mut request);
        tokio::spawn(async move {
            let (mut from, mut to) = tokio::io::split(TokioIo::new(upgrade.await.unwrap()));
            tokio::io::copy(&mut from, &mut to).await
        });
        return Response::builder()
            .status(101)
            .header("connection", "upgrade")
            .header("upgrade", protocol)
            .body(full(""))
            .unwrap();
    }
    match request.uri().path() {
        "/echo" => {
            return Response::builder()
                .header("trailer", "grpc-status")
                .body(request.into_body().boxed_unsync())
                .unwrap();
        }
        "/hold" => state.release.acquire().await.unwrap().forget(),
        _ => {}
    }
    if let Ok(collected) = request.into_body().collect().await {
        let seen = &mut state.seen.lock().unwrap()[position];
        seen.trailers = collected.trailers().cloned().unwrap_or_default();
        seen.body = collected.to_bytes();
    }
    let user =
        headers.get("x-forwarded-user").map(|user| user.as_bytes().to_vec()).unwrap_or_default();
    Response::builder().header("x-app", "yes").body(full(user)).unwrap()
}
