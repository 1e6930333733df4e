//! The headers that a caller must not send to the upstream.

use http::{HeaderMap, HeaderName};
use indexmap::IndexSet;

use crate::config::{IdentityHeader, same_header};
use crate::credential::secrets;
use crate::policy::moves_host_or_path;
use crate::transport::TrailerFilter;

pub const X_FORWARDED_FOR: HeaderName = HeaderName::from_static("x-forwarded-for");
pub const X_FORWARDED_HOST: HeaderName = HeaderName::from_static("x-forwarded-host");
pub const X_FORWARDED_PREFIX: HeaderName = HeaderName::from_static("x-forwarded-prefix");
pub const X_FORWARDED_PROTO: HeaderName = HeaderName::from_static("x-forwarded-proto");
pub const X_REQUEST_ID: HeaderName = HeaderName::from_static("x-request-id");

/// Removed whoever sends them.
const NEVER_PASSED: [&str; 7] = [
    // Some PHP frameworks, IIS and Next.js take the whole path from these, past every route rule.
    "x-original-url",
    "x-rewrite-url",
    "x-invoke-path",
    "x-matched-path",
    "x-now-route-matches",
    // Next.js skips the app's middleware.
    "x-middleware-subrequest",
    // CGI turns it into `HTTP_PROXY`.
    "proxy",
];

/// What a proxy says of the request that it got, beside `X-Forwarded-*`.
const ABOUT_THE_HOP: [&str; 6] = [
    "forwarded",
    "x-real-ip",
    "x-request-id",
    "x-original-uri",
    "x-original-method",
    "x-envoy-original-path",
];

/// Removes the headers that only we, or a trusted proxy, may write.
pub struct Stripper {
    /// The names of the identity headers, those of every route.
    identity: Vec<HeaderName>,
}

impl Stripper {
    pub fn new<'a>(headers: impl Iterator<Item = &'a IdentityHeader>) -> Self {
        let names: IndexSet<_> = headers.map(|header| header.name.clone()).collect();
        Self { identity: names.into_iter().collect() }
    }

    pub fn names(&self) -> &[HeaderName] {
        &self.identity
    }

    /// Whether the upstream must not get this header from the peer.
    pub fn is_unwanted(&self, name: &HeaderName, trusted: bool) -> bool {
        let text = name.as_str();
        if self.is_identity(name) || NEVER_PASSED.iter().any(|known| same_header(known, text)) {
            return true;
        }
        if describes_hop(text) {
            // A trusted proxy overwrites the usual spelling only, so any other is the caller's.
            let is_usual = text.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'-');
            return !(trusted && is_usual);
        }
        // A trusted proxy may mean these, so the router has counted them as readings.
        !trusted && moves_host_or_path(name)
    }

    pub fn is_identity(&self, name: &HeaderName) -> bool {
        self.identity.iter().any(|known| same_header(known.as_str(), name.as_str()))
    }

    pub fn strip(&self, headers: &mut HeaderMap, trusted: bool) {
        let unwanted = headers.keys().filter(|name| self.is_unwanted(name, trusted));
        for name in unwanted.cloned().collect::<Vec<_>>() {
            headers.remove(name);
        }
    }
}

fn describes_hop(name: &str) -> bool {
    const PREFIX: &str = "x-forwarded-";
    name.get(..PREFIX.len()).is_some_and(|start| same_header(start, PREFIX))
        || ABOUT_THE_HOP.iter().any(|known| same_header(known, name))
}

impl TrailerFilter for Stripper {
    fn filter(&self, trailers: &mut HeaderMap) {
        self.strip(trailers, false);
        secrets::remove_by_form(trailers);
    }
}
