//! What changes in a request on its way to the upstream.

use http::header::{FORWARDED, HOST};
use http::request::Parts;
use http::{HeaderMap, HeaderName, HeaderValue};

use super::exchange::Exchange;
use crate::config::{IdentityHeader, same_header};
use crate::gate::{Decision, credential};
use crate::transport::TrailerFilter;

pub const X_FORWARDED_FOR: HeaderName = HeaderName::from_static("x-forwarded-for");
pub const X_FORWARDED_HOST: HeaderName = HeaderName::from_static("x-forwarded-host");
pub const X_FORWARDED_PROTO: HeaderName = HeaderName::from_static("x-forwarded-proto");
pub const X_REQUEST_ID: HeaderName = HeaderName::from_static("x-request-id");

/// Some frameworks take the path from the first two, past every route rule. CGI turns the
/// third into `HTTP_PROXY`.
const NEVER_PASSED: [&str; 3] = ["x-original-url", "x-rewrite-url", "proxy"];

pub fn host(head: &Parts) -> &str {
    head.headers.get(HOST).and_then(|host| host.to_str().ok()).unwrap_or_default()
}

/// Every host that a proxy in front says the request was for.
pub fn forwarded_hosts(headers: &HeaderMap) -> Vec<&str> {
    let listed = headers
        .get_all(X_FORWARDED_HOST)
        .iter()
        .flat_map(|line| line.to_str().unwrap_or("?").split(','));
    listed.map(str::trim).chain(forwarded(headers, "host")).collect()
}

/// The values of one parameter of `Forwarded` (RFC 7239), first hop first.
fn forwarded<'a>(headers: &'a HeaderMap, parameter: &'static str) -> impl Iterator<Item = &'a str> {
    let pairs = headers
        .get_all(FORWARDED)
        .iter()
        .flat_map(|line| line.to_str().unwrap_or("host=?").split([',', ';']));
    pairs
        .filter_map(|pair| pair.split_once('='))
        .filter(move |(name, _)| name.trim().eq_ignore_ascii_case(parameter))
        .map(|(_, value)| value.trim().trim_matches('"'))
}

pub fn for_upstream(head: &mut Parts, exchange: &Exchange<'_>, decision: &Decision<'_>) {
    let (proxy, headers) = (exchange.proxy, &mut head.headers);
    if !proxy.settings.forward_token
        && let Some(query) =
            credential::remove(&decision.route.providers.places, headers, head.uri.query())
    {
        head.uri = credential::with_query(head.uri.path(), &query).parse().unwrap_or_default();
    }
    proxy.gate.site.iter().for_each(|site| site.remove_cookies(headers));
    proxy.stripper.strip(headers, exchange.trusted);
    headers.reserve(12);
    describe_hop(headers, exchange);
    decision.write_headers(headers);
}

/// What is left of these headers after stripping came from a trusted proxy.
fn describe_hop(headers: &mut HeaderMap, exchange: &Exchange<'_>) {
    let mut chain = exchange.peer_address.clone();
    let mut scheme =
        Some(HeaderValue::from_static(if exchange.peer.secure { "https" } else { "http" }));
    let mut host = headers.get(HOST).cloned();
    if exchange.trusted {
        let hops: Vec<_> = headers
            .get_all(X_FORWARDED_FOR)
            .iter()
            .chain([&chain])
            .map(HeaderValue::as_bytes)
            .collect();
        chain = hops.join(&b", "[..]).try_into().unwrap_or(chain);
        for (value, name, parameter) in
            [(&mut scheme, X_FORWARDED_PROTO, "proto"), (&mut host, X_FORWARDED_HOST, "host")]
        {
            let told = forwarded(headers, parameter).next().and_then(|text| text.parse().ok());
            *value = told.or(value.take()).filter(|_| !headers.contains_key(name));
        }
    }
    headers.insert(X_FORWARDED_FOR, chain);
    scheme.map(|scheme| headers.insert(X_FORWARDED_PROTO, scheme));
    host.map(|host| headers.insert(X_FORWARDED_HOST, host));
    headers.insert(X_REQUEST_ID, exchange.id.clone());
}

/// Removes the headers that only we, or a trusted proxy, may write.
pub struct Stripper {
    identity: Vec<HeaderName>,
}

impl Stripper {
    pub fn new(headers: &[IdentityHeader]) -> Self {
        Self { identity: headers.iter().map(|header| header.name.clone()).collect() }
    }

    pub fn names(&self) -> &[HeaderName] {
        &self.identity
    }

    pub fn is_identity(&self, name: &HeaderName) -> bool {
        self.identity.iter().any(|known| same_header(known.as_str(), name.as_str()))
    }

    pub fn is_never_passed(name: &HeaderName) -> bool {
        NEVER_PASSED.iter().any(|known| same_header(known, name.as_str()))
    }

    fn strip(&self, headers: &mut HeaderMap, trusted: bool) {
        let unwanted = |name: &&HeaderName| {
            let text = name.as_str();
            let describes_hop =
                text.get(..12).is_some_and(|start| same_header(start, "x-forwarded-"))
                    || ["forwarded", "x-real-ip", "x-request-id"]
                        .iter()
                        .any(|known| same_header(known, text));
            // A trusted proxy overwrites the usual spelling only, so any other is the caller's.
            let believed =
                || trusted && text.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'-');
            (describes_hop && !believed()) || self.is_identity(name) || Self::is_never_passed(name)
        };
        for name in headers.keys().filter(unwanted).cloned().collect::<Vec<_>>() {
            headers.remove(name);
        }
    }
}

impl TrailerFilter for Stripper {
    fn filter(&self, trailers: &mut HeaderMap) {
        self.strip(trailers, false);
    }
}
