//! The verified caller.

use std::sync::Arc;

use http::{HeaderMap, HeaderName, HeaderValue};
use indexmap::IndexSet;
use serde_json::Value;

use super::{Authenticator, headers};
use crate::config::{ProviderConfig, Tenants};
use crate::jose::{Claims, texts};
use crate::provider::Provider;
use crate::reason::{Reason, Refusal, Trace, list};

/// Only `identity` can make one, so holding one proves that the checks ran.
pub struct Principal {
    pub provider: Arc<Provider>,
    /// The provider's position in the config.
    pub provider_position: usize,
    /// `provider:id`.
    pub name: String,
    /// The local user that the principal maps to.
    pub user: Option<String>,
    pub display_name: Option<String>,
    pub email: Option<String>,
    pub groups: Vec<String>,
    pub scopes: Vec<String>,
    pub claims: Claims,
    /// Whether there is a `cnf` claim, known without a search on every request.
    pub is_bound: bool,
    headers: Vec<(HeaderName, HeaderValue)>,
}

impl Principal {
    /// The id without its prefix.
    pub fn subject(&self) -> &str {
        self.name.split_once(':').map_or(&self.name, |(_, id)| id)
    }

    pub fn user_or_name(&self) -> &str {
        self.user.as_ref().unwrap_or(&self.name)
    }

    pub fn write_headers(&self, headers: &mut HeaderMap) {
        for (name, value) in &self.headers {
            headers.insert(name.clone(), value.clone());
        }
    }
}

impl Authenticator {
    /// `id` is given for a caller whom something other than `id_claims` names.
    pub(super) fn principal(
        &self,
        position: usize,
        mut claims: Claims,
        id: Option<String>,
        token: Option<&str>,
        trace: &mut Trace,
    ) -> Result<Arc<Principal>, Refusal> {
        let provider = &self.providers[position];
        let config = &provider.config;
        // Removed, not just skipped, so that no rule or header can rely on it either.
        let unverified = claims
            .get("email_verified")
            .is_some_and(|flag| texts(flag).any(|flag| flag.eq_ignore_ascii_case("false")));
        let dropped_email =
            unverified && !config.trust_unverified_email && claims.0.remove("email").is_some();

        let id = id.map_or_else(|| id_of(config, &claims, trace), Ok);
        let id = id.map_err(|refusal| {
            refusal.hint_if(
                dropped_email,
                "the email counts as absent because `email_verified` is false",
            )
        })?;
        let name = [&*config.name, ":", &id].concat();
        let account = self.directory.account(&name, config.unknown_users, trace)?;

        let claimed_groups =
            config.groups_claims.iter().filter_map(|claim| claims.find(claim)).flat_map(texts);
        let local_groups = account.iter().flat_map(|(_, user)| &user.groups).map(Into::into);
        let groups: IndexSet<_> =
            claimed_groups.chain(local_groups).filter(|group| !group.is_empty()).collect();
        let text = |name| claims.text(name).filter(|text| !text.is_empty()).map(str::to_owned);
        let mut principal = Principal {
            provider: provider.clone(),
            provider_position: position,
            name,
            user: account.map(|(name, _)| name.clone()),
            display_name: account.and_then(|(_, user)| user.name.clone()).or_else(|| text("name")),
            email: account.and_then(|(_, user)| user.email.clone()).or_else(|| text("email")),
            groups: groups.into_iter().map(Into::into).collect(),
            scopes: scopes(&claims),
            is_bound: claims.get("cnf").is_some(),
            claims,
            headers: Vec::new(),
        };
        principal.headers = headers::render(&self.headers, &principal, token);
        Ok(Arc::new(principal))
    }
}

fn id_of(config: &ProviderConfig, claims: &Claims, trace: &mut Trace) -> Result<String, Refusal> {
    let expected = || {
        format!(
            "text or a number in one of: {}",
            list(config.id_claims.iter().map(|claim| &claim.0))
        )
    };
    let found = config.id_claims.iter().find_map(|claim| match claims.find(claim)? {
        Value::String(id) if !id.trim().is_empty() => Some((claim, id.as_str())),
        Value::Number(id) => Some((claim, id.as_str())),
        _ => None,
    });
    let Some((claim, id)) = found else {
        let refusal = Refusal::new(
            Reason::NoIdentity,
            "identity",
            expected(),
            format_args!("only: {}", list(claims.0.keys())),
        );
        return Err(claims
            .nesting_hint(&config.id_claims)
            .into_iter()
            .fold(refusal, Refusal::hint));
    };
    trace.pass("identity", || (expected(), format!("{}: {id}", claim.0)));
    Ok(match (&config.issuers.tenants, claims.text("tid")) {
        // An id is unique only within its tenant.
        (Some(Tenants::Any { .. } | Tenants::Listed(_)), Some(tenant)) => format!("{tenant}:{id}"),
        _ => id.into(),
    })
}

fn scopes(claims: &Claims) -> Vec<String> {
    match ["scope", "scp"]
        .into_iter()
        .find_map(|name| claims.get(name).filter(|value| !value.is_null()))
    {
        Some(Value::String(joined)) => {
            joined.split(' ').filter(|scope| !scope.is_empty()).map(Into::into).collect()
        }
        Some(several) => texts(several).filter(|scope| !scope.is_empty()).map(Into::into).collect(),
        None => Vec::new(),
    }
}
