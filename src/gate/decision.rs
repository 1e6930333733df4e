//! What the gate is asked, and what it answers.

use std::net::IpAddr;
use std::sync::Arc;

use http::{HeaderMap, HeaderName};

use crate::clock::Time;
use crate::config::split_host;
use crate::credential::ClientCertificate;
use crate::identity::{Principal, Rendered};
use crate::policy::{self, Route};
use crate::reason::{Reason, Refusal};
use crate::session::{Sites, Visit};

/// A request, as far as a decision reads it.
#[derive(Clone, Copy)]
pub struct Request<'a> {
    /// Its method, host, path and headers.
    pub target: policy::Request<'a>,
    pub query: Option<&'a str>,
    pub has_body: bool,
    /// What the caller presented in the TLS handshake.
    pub certificate: Option<&'a ClientCertificate>,
    /// The caller's address, as far as trusted proxies vouch for it.
    pub client: IpAddr,
}

/// Whether a decision leaves anything behind. In every mode, keys and a session that are due
/// may be refreshed.
#[derive(Clone, Copy, PartialEq)]
pub enum Mode {
    Live,
    /// Enrolls nobody, spends nothing, signs no assertion, counts no wrong password and leaves the
    /// cache and its metrics alone.
    DryRun,
    /// A dry run for a stream that was allowed at the time `opened`. Its DPoP proof is judged as of then.
    Recheck {
        opened: Time,
    },
}

/// The answer on one request.
#[derive(Clone)]
pub struct Decision<'g> {
    pub route: &'g Route,
    /// `Ok(None)` allows a request that needs no caller.
    pub outcome: Result<Option<Arc<Principal>>, Refusal>,
    /// The principal's headers that this route does not send.
    pub(super) left_out: &'g [HeaderName],
    /// The headers that were made for this request. A refusal has none.
    pub(super) added: Rendered,
}

impl<'a> Request<'a> {
    /// A proxy in front may have put our own name in `Host`, and the browser's beside it.
    pub fn visit(&self, sites: &'a Sites) -> Visit<'a> {
        let target = self.target;
        let relayed = target.headers.get("x-forwarded-host").filter(|_| target.is_relayed);
        let relayed = relayed.and_then(|host| host.to_str().ok());
        // It may also have left the port out.
        let relayed = relayed.filter(|name| !name.eq_ignore_ascii_case(split_host(target.host).0));
        sites.visit(relayed.into_iter().chain([target.host]), target.path)
    }
}

impl<'g> Decision<'g> {
    pub(super) fn anonymous(route: &'g Route, added: Rendered) -> Self {
        Self { route, outcome: Ok(None), left_out: &[], added }
    }

    pub(super) fn refused(route: &'g Route, refusal: Refusal) -> Self {
        Self { route, outcome: Err(refusal), left_out: &[], added: Vec::new() }
    }

    pub fn principal(&self) -> Option<&Arc<Principal>> {
        self.outcome.as_ref().ok()?.as_ref()
    }

    pub fn refusal(&self) -> Option<&Refusal> {
        self.outcome.as_ref().err()
    }

    /// The refusal that stops the request. On a route with `enforce: false` it goes on with no
    /// identity instead, unless the router or an expression found it ambiguous: the app might then
    /// read it as another request.
    pub fn enforced(&self) -> Option<&Refusal> {
        self.refusal()
            .filter(|refusal| self.route.enforce || refusal.reason == Reason::AmbiguousPath)
    }

    /// Adds the identity headers, and the app's own credential if it is due.
    pub fn write_headers(&self, headers: &mut HeaderMap) {
        if let Some(principal) = self.principal() {
            principal.write_headers(headers, self.left_out);
        }
        for (name, value) in &self.added {
            headers.insert(name.clone(), value.clone());
        }
    }
}
