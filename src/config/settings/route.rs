//! Routes and requirements as written. `policy` compiles them.

use indexmap::IndexMap;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::headers::HeaderSettings;
use super::upstream::UpstreamSettings;
use crate::config::values::{ClaimRef, Header, Scope, Span, TextOr};

section! {
    /// Which requests a rule is for, and the rule.
    RouteSettings {
        /// Shown in logs and metrics. The default is route-N, counted from 0.
        name: Option<String>,
        /// Host names, or *.example.com for any name under one. The default is any.
        host: Option<Vec<String>>,
        /// GET includes HEAD. The default is any.
        methods: Option<Vec<String>>,
        /// One whole path.
        path: Option<String>,
        /// Whole segments: /api matches /api and /api/x, not /apix.
        path_prefix: Option<String>,
        /// Forward the path without `path_prefix`, which goes into X-Forwarded-Prefix.
        strip_prefix: bool,
        /// Matches the whole path, unless it has its own ^ or $.
        path_regex: Option<String>,
        /// Whether a caller is needed.
        auth: Auth = Auth::Required,
        /// The providers accepted here. The default is all of them.
        providers: Option<Vec<String>>,
        /// A token needs one of these as well as one of its provider's.
        audiences: Vec<String>,
        /// What a caller must have.
        require: RequireSettings,
        /// Send browsers to sign in.
        login: bool,
        /// With false, a refusal is logged and counted, and the request goes on with no identity.
        enforce: bool = true,
        /// Close a WebSocket or a streamed answer once its request would be refused.
        end_streams: bool,
        /// A budget of its own for each caller. The default is the top-level one.
        rate_limit: Option<RateLimitSettings>,
        /// This route's app. The default is the top-level one.
        upstream: Option<TextOr<UpstreamSettings>>,
        /// Headers for this route, merged over the top-level ones.
        headers: IndexMap<Header, TextOr<HeaderSettings>>,
    }

    /// What a caller must have. Every part that is set must hold.
    RequireSettings {
        /// All of these.
        scopes: Option<Vec<Scope>>,
        /// Any of these.
        groups: Option<Vec<String>>,
        /// Each claim must have one of its values.
        claims: ClaimRules,
        /// A CEL expression over `claims`, `principal` and `request`.
        expr: Option<String>,
    }
}

/// How many requests each caller may make, on each replica.
#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct RateLimitSettings {
    /// This many at once, and then as many in each `per`.
    pub requests: u64,
    /// The time in which the budget fills again.
    pub per: Span,
}

/// Claims, each with the values of which it needs one.
pub type ClaimRules = IndexMap<ClaimRef, Vec<String>>;

impl RequireSettings {
    pub fn is_empty(&self) -> bool {
        self.scopes.iter().all(Vec::is_empty)
            && self.groups.iter().all(Vec::is_empty)
            && self.claims.is_empty()
            && self.expr.is_none()
    }
}

/// Whether a route needs a caller.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Auth {
    Required,
    /// A request with no credential passes. A bad one is still refused.
    Optional,
    None,
    Deny,
}
