//! One request's bookkeeping: its id, and the metrics, span and log line that it leaves.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Instant;

use arc_swap::ArcSwap;
use http::header::HOST;
use http::request::Parts;
use http::{HeaderMap, HeaderValue, Method, Response, StatusCode, Uri};

use super::challenge::Challenge;
use super::proxy::{Destination, Proxy};
use super::refusal::{self, Reply};
use super::strip::{X_FORWARDED_FOR, X_REQUEST_ID};
use super::{convention, resource};
use crate::config::{AccessLog, Settings};
use crate::credential::{ClientCertificate, own_forms, places};
use crate::gate::{self, Decision, Mode};
use crate::jose::Token;
use crate::message::clip;
use crate::policy::{self, Route};
use crate::reason::{Refusal, Trace};
use crate::telemetry::trace::Span;
use crate::transport::{self, Body, Failure, Peer};

/// What is worked out once for all the requests of a connection.
pub struct Connection {
    /// The peer's address, ready for `X-Forwarded-For`.
    address: HeaderValue,
    certificate: Option<ClientCertificate>,
    current: Arc<ArcSwap<Proxy>>,
}

/// One request, from its head to the head of its answer.
pub struct Exchange<'a> {
    pub proxy: &'a Proxy,
    /// What a reload swaps, for a stream that outlives `proxy`.
    pub current: &'a Arc<ArcSwap<Proxy>>,
    pub peer: &'a Peer,
    pub peer_address: &'a HeaderValue,
    /// Whether the peer is one of `trusted_proxies`.
    pub trusted: bool,
    /// The caller's address, as far as trusted proxies vouch for it.
    pub client: IpAddr,
    pub certificate: Option<&'a ClientCertificate>,
    /// The request id.
    pub id: HeaderValue,
    /// For the log. Under forward auth, this and `uri` are those of the request that is asked about.
    pub method: Method,
    pub uri: Uri,
    /// Whether our own answers take the form of gRPC.
    grpc: bool,
    started: Instant,
    span: Option<Box<Span>>,
    /// Kept only if the log will show it.
    record: Option<Box<Record<'a>>>,
}

/// What the request's log line shows.
struct Record<'a> {
    decision: Decision<'a>,
    /// A refused token's header and payload, with `log.rejected_tokens`.
    token: Option<(String, String)>,
}

impl Connection {
    pub fn new(peer: &Peer, current: Arc<ArcSwap<Proxy>>) -> Self {
        let address = HeaderValue::try_from(peer.address.to_string());
        Self {
            address: address.unwrap_or(HeaderValue::from_static("unknown")),
            certificate: ClientCertificate::new(&peer.certificates),
            current,
        }
    }
}

impl<'a> Exchange<'a> {
    pub fn new(
        proxy: &'a Proxy,
        peer: &'a Peer,
        connection: &'a Connection,
        head: &Parts,
        span: Option<Box<Span>>,
    ) -> Self {
        let trusted = is_trusted(&proxy.settings, peer.address);
        let relayed_id = if trusted { head.headers.get(X_REQUEST_ID) } else { None };
        Self {
            proxy,
            current: &connection.current,
            peer,
            peer_address: &connection.address,
            trusted,
            client: client_address(&proxy.settings, peer.address, &head.headers),
            certificate: connection.certificate.as_ref(),
            id: relayed_id.filter(|id| is_tame(id)).cloned().unwrap_or_else(new_id),
            method: head.method.clone(),
            uri: head.uri.clone(),
            // A gRPC refusal travels as 200, which to a proxy that asks us means "allow".
            grpc: transport::is_grpc(head)
                && convention::asked_for(&proxy.settings, head).is_none(),
            started: Instant::now(),
            span,
            record: None,
        }
    }

    pub fn id(&self) -> &str {
        self.id.to_str().unwrap_or_default()
    }

    /// The request as the gate sees it.
    pub fn request<'r>(&self, head: &'r Parts, has_body: bool) -> gate::Request<'r>
    where
        'a: 'r,
    {
        let target = policy::Request {
            method: &head.method,
            host: head.headers.get(HOST).and_then(|host| host.to_str().ok()).unwrap_or_default(),
            path: head.uri.path(),
            headers: &head.headers,
            is_relayed: self.trusted,
        };
        gate::Request {
            target,
            query: head.uri.query(),
            has_body,
            certificate: self.certificate,
            client: self.client,
        }
    }

    /// Asks the gate, and takes note of its answer.
    pub async fn decide(&mut self, head: &Parts, has_body: bool) -> Decision<'a> {
        let proxy = self.proxy;
        let request = self.request(head, has_body);
        let decision = proxy.gate.decide(&request, Mode::Live, &mut Trace::off()).await;
        proxy.metrics.auth_duration.observe(self.started.elapsed().as_secs_f64());
        self.count(&decision);
        self.keep_for_the_log(&decision, head);
        decision
    }

    fn count(&mut self, decision: &Decision<'_>) {
        let metrics = &self.proxy.destinations[decision.route.id].metrics;
        match &decision.outcome {
            Ok(None) => metrics.allowed(None),
            Ok(Some(principal)) => {
                metrics.allowed(Some((principal.provider.id, &principal.provider.config.name)))
            }
            Err(refusal) => metrics.refused(
                refusal.provider.as_deref(),
                verdict(decision),
                refusal.reason.name(),
            ),
        }
        if let Some(span) = &mut self.span {
            span.set("claimgate.route", &decision.route.name);
            span.set("claimgate.decision", verdict(decision));
            if let Some(refusal) = decision.refusal() {
                span.set("claimgate.reason", refusal.reason.name());
            }
        }
    }

    fn keep_for_the_log(&mut self, decision: &Decision<'a>, head: &Parts) {
        let log = &self.proxy.settings.log;
        let is_refused = decision.outcome.is_err();
        let is_logged = if is_refused {
            log.access != AccessLog::Off && self.proxy.throttle.admits()
        } else {
            log.access == AccessLog::All
        };
        if !is_logged {
            return;
        }
        let token = if is_refused && log.rejected_tokens {
            unsigned_token(decision.route, head)
        } else {
            None
        };
        self.record = Some(Box::new(Record { decision: decision.clone(), token }));
    }

    fn reply(&self) -> Reply<'_> {
        Reply { request_id: &self.id, is_grpc: self.grpc }
    }

    pub fn refuse(&self, refusal: &Refusal, route: &Route, head: &Parts) -> Response<Body> {
        let policy = &self.proxy.policy;
        let resource = resource::of(policy, route, &self.request(head, false));
        let mut response = refusal::response(refusal, self.reply());
        Challenge { refusal, route, policy, resource, sent: &head.headers }
            .add_to(response.headers_mut());
        refusal::allow_origin(policy, &head.headers, response.headers_mut());
        response
    }

    /// Answers a request that cannot be served, for a cause other than a refusal.
    pub fn fail(&self, status: StatusCode, error: impl std::fmt::Display) -> Response<Body> {
        self.log_failure(status, error);
        refusal::problem(status, self.reply())
    }

    pub fn log_failure(&self, status: StatusCode, error: impl std::fmt::Display) {
        if self.proxy.throttle.admits() {
            tracing::warn!(
                request_id = self.id(),
                client = %self.client,
                method = clip(&self.method, 20),
                path = clip(own_forms::redact_text(self.uri.path()), 400),
                status = status.as_u16(),
                %error,
                "request failed"
            );
        }
    }

    pub fn forwarded(
        &self,
        route: &Route,
        answered: Result<Response<Body>, Failure>,
    ) -> Response<Body> {
        let Destination { metrics, cut_offs, .. } = &self.proxy.destinations[route.id];
        match answered {
            Ok(mut response) => {
                response.body_mut().watch(cut_offs.clone(), Some(self.id.clone()));
                metrics.answered(response.status());
                response
            }
            Err(failure) => {
                let (status, cause) = failure.outcome();
                metrics.answered(status);
                self.proxy.metrics.upstream_errors.with_label_values(&[&route.name, cause]).inc();
                self.fail(status, failure)
            }
        }
    }

    pub fn finish(&mut self, status: StatusCode) {
        self.proxy.metrics.request_duration.observe(self.started.elapsed().as_secs_f64());
        if let Some(span) = &mut self.span {
            span.answered(status);
        }
        self.log(Some(status));
    }

    fn log(&mut self, status: Option<StatusCode>) {
        let Some(record) = self.record.take() else { return };
        let Record { decision, token } = &*record;
        let principal = decision.principal();
        let refusal = decision.refusal();
        let provider = match principal {
            Some(principal) => Some(&*principal.provider.config.name),
            None => refusal.and_then(|refusal| refusal.provider.as_deref()),
        };
        let status = match decision.enforced() {
            // A gRPC refusal travels as 200.
            Some(refusal) if self.grpc => Some(refusal.reason.status()),
            _ => status,
        };
        tracing::info!(
            request_id = self.id(),
            client = %self.client,
            method = clip(&self.method, 20),
            path = clip(own_forms::redact_text(self.uri.path()), 400),
            status = status.map(|status| status.as_u16()),
            duration_ms = self.started.elapsed().as_micros() as f64 / 1000.0,
            route = decision.route.name,
            decision = verdict(decision),
            provider,
            principal = principal.map(|principal| &principal.name),
            user = principal.and_then(|principal| principal.user.as_ref()),
            reason = refusal.map(|refusal| refusal.reason.name()),
            step = refusal.map(|refusal| refusal.step),
            expected = refusal.map(|refusal| &refusal.expected),
            found = refusal.map(|refusal| &refusal.found),
            hint = refusal.and_then(|refusal| refusal.hint.as_ref()),
            token_header = token.as_ref().map(|(header, _)| header),
            token_payload = token.as_ref().map(|(_, payload)| payload),
            "request"
        );
    }
}

/// A caller who hangs up must not take the log line along.
impl Drop for Exchange<'_> {
    fn drop(&mut self) {
        self.log(None);
    }
}

fn is_trusted(settings: &Settings, address: IpAddr) -> bool {
    settings.trusted_proxies.iter().any(|range| range.contains(&address))
}

/// Each trusted hop vouches for the address before it.
fn client_address(settings: &Settings, peer: IpAddr, headers: &HeaderMap) -> IpAddr {
    if !is_trusted(settings, peer) {
        return peer;
    }
    let lines = headers.get_all(X_FORWARDED_FOR).iter().rev();
    let mut client = peer;
    // As bytes, since the caller writes the start of the line that a proxy appends to.
    for hop in lines.flat_map(|line| line.as_bytes().rsplit(|&byte| byte == b',')) {
        match str::from_utf8(hop.trim_ascii()).ok().and_then(address_of) {
            Some(hop) if is_trusted(settings, client) => client = hop,
            _ => break,
        }
    }
    client
}

/// Azure's gateways add the port, and others put IPv6 in brackets.
fn address_of(hop: &str) -> Option<IpAddr> {
    let bare = hop.strip_prefix('[').and_then(|hop| hop.strip_suffix(']')).unwrap_or(hop);
    let address = bare.parse().or_else(|_| hop.parse().map(|with_port: SocketAddr| with_port.ip()));
    address.ok().map(|address| address.to_canonical())
}

/// Whether a request id can go into logs and JSON as it is.
fn is_tame(id: &HeaderValue) -> bool {
    let is_plain = |byte: &u8| byte.is_ascii_alphanumeric() || b"-_.=+/:".contains(byte);
    (1..=128).contains(&id.len()) && id.as_bytes().iter().all(is_plain)
}

fn unsigned_token(route: &Route, head: &Parts) -> Option<(String, String)> {
    let found = places::find(&route.providers.places, &head.headers, head.uri.query()).ok()??;
    Token::without_signature(str::from_utf8(&found.token).ok()?)
}

fn verdict(decision: &Decision<'_>) -> &'static str {
    match decision.outcome {
        Ok(_) => "allow",
        Err(_) if decision.enforced().is_some() => "reject",
        Err(_) => "would_reject",
    }
}

fn new_id() -> HeaderValue {
    let random = fastrand::u128(..);
    let digits: [u8; 32] =
        std::array::from_fn(|at| b"0123456789abcdef"[(random >> (at * 4)) as usize & 15]);
    HeaderValue::from_bytes(&digits).unwrap_or(HeaderValue::from_static("0"))
}
