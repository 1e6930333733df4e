//! The life of one request on the public listener.

use std::future::Future;
use std::sync::Arc;

use arc_swap::ArcSwap;
use http::header::SEC_WEBSOCKET_PROTOCOL;
use http::request::Parts;
use http::{Request, Response, StatusCode};
use hyper::body::Body as _;

use super::exchange::{Connection, Exchange};
use super::proxy::Proxy;
use super::{convention, endpoints, forward_auth, rewrite, streams};
use crate::credential::own_forms;
use crate::credential::subprotocols;
use crate::login::Relay;
use crate::telemetry::trace::Tracer;
use crate::transport::{self, Body, Failure, Handler, Options, Outgoing, Peer, TroubleLog};

/// The public listener's handler.
pub struct Service {
    /// A reload swaps it.
    pub current: Arc<ArcSwap<Proxy>>,
    pub tracer: Option<Arc<Tracer>>,
}

impl Handler for Service {
    type Connection = Connection;

    fn options(&self) -> Options {
        let proxy = self.current.load();
        Options {
            tls: proxy.tls.as_ref().map(|tls| tls.config.clone()),
            limits: proxy.settings.limits.clone(),
            troubles: Some(TroubleLog {
                throttle: proxy.throttle.clone(),
                counters: proxy.metrics.connection_errors.clone(),
            }),
        }
    }

    fn connected(&self, peer: &Peer) -> Connection {
        Connection::new(peer, self.current.clone())
    }

    fn handle(
        &self,
        request: Request<Body>,
        peer: Arc<(Peer, Connection)>,
    ) -> impl Future<Output = Response<Body>> + Send + use<> {
        let proxy = self.current.load_full();
        let (mut head, body) = request.into_parts();
        let span = self.tracer.as_ref().map(|tracer| {
            tracer.start(&head.method, &own_forms::redact_text(head.uri.path()), &mut head.headers)
        });
        // Boxed, because its 3 KiB would otherwise be copied through each layer,
        // and kept by every idle connection.
        Box::pin(async move {
            let mut exchange = Exchange::new(&proxy, &peer.0, &peer.1, &head, span);
            let response = answer(&mut exchange, head, body).await;
            exchange.finish(response.status());
            response
        })
    }
}

async fn answer(exchange: &mut Exchange<'_>, mut head: Parts, body: Body) -> Response<Body> {
    let proxy = exchange.proxy;
    if let Err((status, problem)) = transport::normalise(&mut head) {
        return exchange.fail(status, problem);
    }
    if let Some(convention) = convention::asked_for(&proxy.settings, &head) {
        return Box::pin(forward_auth::answer(exchange, convention, head)).await;
    }
    if let Some(endpoint) = endpoints::at(exchange, &head) {
        return Box::pin(endpoints::answer(endpoint, exchange, head, body)).await;
    }

    let decision = exchange.decide(&head, !body.is_end_stream()).await;
    if let Some(for_a_person) =
        endpoints::intercept(exchange, &head, &decision, Relay::Direct).await
    {
        return for_a_person;
    }
    if let Some(refusal) = decision.enforced() {
        // A refusal has no upstream to wait for, so a flood of them would hold the thread. Giving
        // way lets other requests go first, and sends the refusals together, with fewer wake-ups.
        tokio::task::yield_now().await;
        return exchange.refuse(refusal, decision.route, &head);
    }

    let Some(upstream) = &proxy.destinations[decision.route.id].upstream else {
        return exchange.fail(StatusCode::NOT_FOUND, "the route has no upstream");
    };
    let subprotocol = subprotocols::fallback(&decision.route.providers.places, &head.headers);
    let ending = streams::ending(exchange, &head, &decision);
    let head_as_sent = ending.is_some().then(|| Box::new(head.clone()));
    let mut outgoing = Outgoing::new(head, body, || Some(proxy.stripper.clone()));
    outgoing.ending = ending;
    if let Err(error) = rewrite::for_upstream(&mut outgoing.head, exchange, &decision) {
        return exchange.fail(StatusCode::URI_TOO_LONG, error);
    }
    let answered = upstream.send(outgoing, exchange.peer).await;
    if let (Err(Failure::Ended(refusal)), Some(head)) = (&answered, head_as_sent) {
        return exchange.refuse(refusal, decision.route, &head);
    }
    let mut response = exchange.forwarded(decision.route, answered);
    if let (Some(subprotocol), StatusCode::SWITCHING_PROTOCOLS) = (subprotocol, response.status()) {
        response.headers_mut().entry(SEC_WEBSOCKET_PROTOCOL).or_insert(subprotocol);
    }
    response
}
