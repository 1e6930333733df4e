//! What a refusal tells the caller to send instead (RFC 9110 §11.6.1, RFC 6750 §3).

use http::header::WWW_AUTHENTICATE;
use http::{HeaderMap, HeaderValue, StatusCode};

use crate::config::TokenPlace;
use crate::policy::{Policy, Route};
use crate::reason::{Reason, Refusal};

const REALM: &str = r#"realm="claimgate""#;

pub fn add(response: &mut HeaderMap, refusal: &Refusal, route: &Route, policy: &Policy) {
    let status = refusal.reason.status();
    let error = match (refusal.reason, status) {
        (Reason::MissingToken, _) => None,
        // A client that reads this has its user sign in again, which mends no other 403.
        (Reason::InsufficientScope, _) => Some("insufficient_scope"),
        (_, StatusCode::BAD_REQUEST) => Some("invalid_request"),
        (_, StatusCode::UNAUTHORIZED) => Some("invalid_token"),
        _ => return,
    };
    let mut bearer = format!("Bearer {REALM}");
    add_parameter(&mut bearer, "error", error);
    if refusal.reason == Reason::InsufficientScope {
        add_parameter(&mut bearer, "scope", scopes(refusal, route, policy).as_deref());
    }
    let accepted = &route.providers;
    let takes_only_passwords = accepted.password.is_some() && accepted.places.len() == 1;
    if !takes_only_passwords {
        append(response, bearer);
    }
    // git and other clients send a password only once they are asked for one.
    let takes_basic =
        accepted.password.is_some() || accepted.places.contains(&TokenPlace::BasicPassword);
    if status == StatusCode::UNAUTHORIZED && takes_basic {
        append(response, format!("Basic {REALM}"));
    }
}

/// All that the caller needs here, so that one more sign-in is enough.
fn scopes(refusal: &Refusal, route: &Route, policy: &Policy) -> Option<String> {
    let mut scopes = route.require.scopes.clone();
    if let Some(rules) = refusal.provider.as_deref().and_then(|name| policy.rules_of(name)) {
        scopes.extend(rules.scopes.iter().filter(|it| !route.require.scopes.contains(it)).cloned());
    }
    (!scopes.is_empty()).then(|| scopes.join(" "))
}

/// No value holds a quote or a backslash: each is ours, or was checked when the config loaded.
fn add_parameter(challenge: &mut String, name: &str, value: Option<&str>) {
    if let Some(value) = value {
        challenge.extend([", ", name, "=\"", value, "\""]);
    }
}

fn append(response: &mut HeaderMap, challenge: String) {
    if let Ok(value) = HeaderValue::try_from(challenge) {
        response.append(WWW_AUTHENTICATE, value);
    }
}
