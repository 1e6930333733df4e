//! `end_streams`: asks the gate about an open stream, until its request would be refused.

use std::future::pending;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwap;
use http::request::Parts;
use http::{HeaderMap, Method, Uri};
use tokio::time::{Instant, sleep, sleep_until};
use tokio_util::sync::CancellationToken;

use super::exchange::Exchange;
use super::proxy::Proxy;
use crate::clock::{self, Time, date};
use crate::credential::ClientCertificate;
use crate::gate::{self, Decision};
use crate::identity::Principal;
use crate::message::clip;
use crate::policy;
use crate::reason::{Reason, Refusal};
use crate::transport::Ending;

const LOOK_EVERY: Duration = Duration::from_millis(500);
/// The gate is asked this many seconds before its last answer lapses. One from the store lasts 2 s,
/// so a sign-out on another replica is seen within 1.5 s.
const AHEAD: Time = 1.0;

/// One open stream.
struct Stream {
    request: KeptRequest,
    request_id: String,
    route: String,
    caller: Arc<Principal>,
    /// The token's `exp`. One that came within `clock_skew` after it lasts as a request would.
    expiry: Option<Time>,
    current: Arc<ArcSwap<Proxy>>,
    /// That of the proxy whose gate gave `caller`.
    replaced: CancellationToken,
}

/// A request as the gate saw it, credential and all.
struct KeptRequest {
    method: Method,
    host: String,
    uri: Uri,
    headers: HeaderMap,
    is_relayed: bool,
    certificate: Option<ClientCertificate>,
    client: IpAddr,
}

/// `None` unless the route ends streams and the request has a caller.
pub fn ending(exchange: &Exchange<'_>, head: &Parts, decision: &Decision<'_>) -> Option<Ending> {
    let caller = decision.principal().filter(|_| decision.route.end_streams)?;
    let stream = Stream {
        request: KeptRequest {
            method: head.method.clone(),
            host: exchange.request(head, true).target.host.into(),
            uri: head.uri.clone(),
            headers: head.headers.clone(),
            is_relayed: exchange.trusted,
            certificate: exchange.certificate.cloned(),
            client: exchange.client,
        },
        request_id: exchange.id().into(),
        route: decision.route.name.clone(),
        caller: caller.clone(),
        expiry: caller.token_expiry().filter(|&expiry| expiry > clock::now()),
        current: exchange.current.clone(),
        replaced: exchange.proxy.replaced.clone(),
    };
    Some(Box::pin(stream.watch(Instant::now())))
}

impl Stream {
    async fn watch(mut self, opened: Instant) -> Refusal {
        let expiry = self.expiry;
        let refusal = tokio::select! {
            biased;
            // Apart, since a look may wait on a provider.
            refusal = expire(expiry) => Some(refusal),
            refusal = self.look_until_refused(opened) => refusal,
        };
        let Some(refusal) = refusal else { return pending().await };
        self.report(&refusal);
        refusal
    }

    /// `None` once its route no longer ends streams.
    async fn look_until_refused(&mut self, mut last_look: Instant) -> Option<Refusal> {
        loop {
            self.replaced.run_until_cancelled(sleep_until(last_look + LOOK_EVERY)).await;
            last_look = Instant::now();
            match self.look().await {
                Ok(true) => {}
                Ok(false) => return None,
                Err(refusal) => return Some(refusal),
            }
        }
    }

    /// Gives whether it is still to be watched.
    async fn look(&mut self) -> Result<bool, Refusal> {
        let now = clock::now();
        let proxy = self.current.load_full();
        if !self.replaced.is_cancelled() && proxy.gate.holds_at(&self.caller, now + AHEAD) {
            return Ok(true);
        }
        // Boxed, so that a stream at rest carries none of this.
        let request = self.request.for_the_gate();
        let Some(caller) = Box::pin(proxy.gate.recheck(&request, &self.caller)).await? else {
            return Ok(false);
        };
        self.caller = caller;
        self.replaced = proxy.replaced.clone();
        Ok(true)
    }

    fn report(&self, refusal: &Refusal) {
        let proxy = self.current.load();
        let reason = refusal.reason.name();
        proxy.metrics.streams_ended.with_label_values(&[&*self.route, reason]).inc();
        if proxy.throttle.admits() {
            tracing::info!(
                request_id = self.request_id,
                client = %self.request.client,
                path = clip(self.request.uri.path(), 400),
                route = self.route,
                principal = self.caller.name,
                reason,
                step = refusal.step,
                expected = refusal.expected,
                found = refusal.found,
                "stream ended"
            );
        }
    }
}

async fn expire(expiry: Option<Time>) -> Refusal {
    let Some(expiry) = expiry else { return pending().await };
    // In short spells, since the time of day may be set meanwhile.
    while clock::now() < expiry {
        sleep(clock::span(expiry - clock::now()).min(Duration::from_secs(1))).await;
    }
    let expected = format_args!("`exp` after {}", date(clock::now()));
    Refusal::new(Reason::Expired, "time", expected, date(expiry))
}

impl KeptRequest {
    fn for_the_gate(&self) -> gate::Request<'_> {
        let target = policy::Request {
            method: &self.method,
            host: &self.host,
            path: self.uri.path(),
            headers: &self.headers,
            is_relayed: self.is_relayed,
        };
        gate::Request {
            target,
            query: self.uri.query(),
            // It has a caller, so it is no preflight.
            has_body: true,
            certificate: self.certificate.as_ref(),
            client: self.client,
        }
    }
}
