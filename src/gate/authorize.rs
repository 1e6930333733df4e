//! Step 5: whether a known caller may make this request. It runs whether or not the principal
//! came from the cache.

use serde_json::Value;

use super::decision::Request;
use crate::credential::{ClientCertificate, Via};
use crate::identity::Principal;
use crate::jose::Claims;
use crate::policy::{Policy, Route};
use crate::provider::lists;
use crate::reason::{Reason, Refusal, Trace};

pub fn authorize(
    policy: &Policy,
    route: &Route,
    principal: &Principal,
    request: &Request<'_>,
    trace: &mut Trace,
) -> Result<(), Refusal> {
    check_route_audiences(route, principal, trace)?;
    authorize_anywhere(policy, principal, request, trace)?;
    let checked = route.require.check(principal.as_caller(), request.target, trace);
    checked.map_err(|refusal| with_advice(refusal, principal))
}

/// The checks that hold wherever the credential is shown: its binding, and its provider's `require`.
pub fn authorize_anywhere(
    policy: &Policy,
    principal: &Principal,
    request: &Request<'_>,
    trace: &mut Trace,
) -> Result<(), Refusal> {
    if principal.is_bound {
        check_binding(&principal.claims, request.certificate)?;
    }
    let rules = &policy.provider_rules[principal.provider.id];
    let checked = rules.check(principal.as_caller(), request.target, trace);
    checked.map_err(|refusal| with_advice(refusal, principal))
}

/// The caller may have the group or scope, in a shape that is not read.
fn with_advice(refusal: Refusal, principal: &Principal) -> Refusal {
    let advice = match refusal.step {
        _ if refusal.hint.is_some() => None,
        "groups" => lists::advice_on_groups(&principal.provider.config, &principal.claims),
        "scopes" => lists::advice_on_scopes(&principal.provider.config, &principal.claims),
        _ => None,
    };
    match advice {
        Some(advice) => refusal.hint(advice),
        None => refusal,
    }
}

fn check_route_audiences(
    route: &Route,
    principal: &Principal,
    trace: &mut Trace,
) -> Result<(), Refusal> {
    let is_exempt = match principal.via {
        // A session has no API audience. `login` on the route says that it is meant for sessions.
        Via::Session => route.login,
        Via::Token | Via::Certificate | Via::ApiKey | Via::Password => false,
    };
    if route.audiences.is_empty() || is_exempt {
        return Ok(());
    }
    principal.claims.check_audience(
        &principal.provider.config.audience_claim,
        &route.audiences,
        trace,
    )
}

/// A token with `cnf` is good only from whoever holds the key that it names (RFC 7800, RFC 8705).
fn check_binding(claims: &Claims, presented: Option<&ClientCertificate>) -> Result<(), Refusal> {
    let Some(confirmation) = claims.get("cnf") else { return Ok(()) };
    let only_method = confirmation.as_object().filter(|methods| methods.len() == 1);
    let Some(Value::String(bound)) = only_method.and_then(|methods| methods.get("x5t#S256")) else {
        let expected = "no `cnf`, or one with only `x5t#S256`";
        return Err(Refusal::new(Reason::MalformedToken, "binding", expected, confirmation).hint(
            "the token is bound to a key in a way that claimgate cannot check, such as DPoP",
        ));
    };
    let presented = presented.map(ClientCertificate::thumbprint);
    if presented != Some(bound) {
        let expected = format!("the client certificate {bound}");
        return Err(Refusal::new(
            Reason::BadSignature,
            "binding",
            expected,
            presented.unwrap_or("none"),
        )
        .hint("send this token over TLS with the certificate that it was issued for"));
    }
    Ok(())
}
