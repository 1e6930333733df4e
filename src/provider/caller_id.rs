//! Which of a token's claims names the caller.

use serde_json::Value;

use super::email;
use crate::config::{CLIENT_ID_CLAIMS, ClaimRef, ProviderConfig, Tenants, Vendor};
use crate::jose::Claims;
use crate::message::list;
use crate::reason::{Reason, Refusal, Trace};

/// The id in an access token. An unproven email is taken out of `claims` first.
pub fn of_access_token(
    config: &ProviderConfig,
    claims: &mut Claims,
    trace: &mut Trace,
) -> Result<String, Refusal> {
    let is_a_persons = is_a_persons_token(config.vendor, claims);
    find(config, &config.id_claims, claims, is_a_persons, trace)
}

/// The same, in the answer about an opaque token. There, `username` is a person's (RFC 7662 §2.2).
pub fn of_introspected(
    config: &ProviderConfig,
    claims: &mut Claims,
    trace: &mut Trace,
) -> Result<String, Refusal> {
    const NO_SUBJECT: &str = "this looks like a client's own token, which has no `sub`; \
        to accept those, set `id_claims: [sub, client_id]`";
    // Okta's JWTs have it under that name.
    if let (Vendor::Okta, Some(client)) = (config.vendor, claims.get("client_id").cloned()) {
        claims.0.entry("cid").or_insert(client);
    }
    let has_a_user = config.vendor == Vendor::Other && claims.get("username").is_some();
    let is_a_persons = has_a_user || is_a_persons_token(config.vendor, claims);
    let is_a_clients =
        !is_a_persons && claims.get("sub").is_none() && claims.get("client_id").is_some();
    find(config, &config.id_claims, claims, is_a_persons, trace)
        .map_err(|refusal| refusal.hint_if(is_a_clients, NO_SUBJECT))
}

/// The id in an ID token. An unproven email is taken out of `claims` first.
pub fn of_sign_in(
    config: &ProviderConfig,
    claims: &mut Claims,
    trace: &mut Trace,
) -> Result<String, Refusal> {
    find(config, config.sign_in_id_claims(), claims, true, trace)
}

fn find(
    config: &ProviderConfig,
    id_claims: &[ClaimRef],
    claims: &mut Claims,
    is_a_persons: bool,
    trace: &mut Trace,
) -> Result<String, Refusal> {
    let mut hint = email::remove_unproven(config, claims).map(String::from);
    let expected =
        || format!("text or a number in one of: {}", list(id_claims.iter().map(|claim| &claim.0)));
    for claim in id_claims {
        let id = match claims.find(claim) {
            Some(Value::String(id)) if !id.trim().is_empty() => id.as_str(),
            Some(Value::Number(id)) => id.as_str(),
            _ => continue,
        };
        if is_a_persons && CLIENT_ID_CLAIMS.contains(&&*claim.top_level()) {
            hint.get_or_insert(format!(
                "this is a person's token, and `{}` names only the client that they use; \
                 have the provider send one of the other claims",
                claim.0
            ));
            continue;
        }
        trace.pass("identity", || (expected(), format!("{}: {id}", claim.0)));
        return Ok(match (&config.issuers.tenants, claims.text("tid")) {
            // An id is unique only within its tenant.
            (Some(Tenants::Any { .. } | Tenants::Listed(_)), Some(tenant)) => {
                format!("{tenant}:{id}")
            }
            _ => id.into(),
        });
    }
    let found = format!("only: {}", list(claims.0.keys()));
    let refusal = Refusal::new(Reason::NoIdentity, "identity", expected(), found);
    Err(match hint.or_else(|| claims.nesting_hint(id_claims)) {
        Some(hint) => refusal.hint(hint),
        None => refusal,
    })
}

/// Whether a person stands behind the token, as opposed to a client that acts for itself.
fn is_a_persons_token(vendor: Vendor, claims: &Claims) -> bool {
    let has = |name: &str| claims.get(name).is_some_and(|value| !value.is_null() && value != "");
    let has_any = |names: &[&str]| names.iter().any(|name| has(name));
    if let Some(kind) = claims.text("idtyp") {
        return kind != "app";
    }
    if has_any(&["upn", "unique_name"]) {
        return true;
    }
    let subject_is_not = |client: &str| has("sub") && claims.get("sub") != claims.get(client);
    match vendor {
        Vendor::Entra => has_any(&["scp", "preferred_username", "name"]),
        // Its admin chooses the claims, so any that describes a person counts. A public client
        // has no secret with which to get a token of its own.
        Vendor::Adfs => {
            has_any(&["email", "name", "given_name", "family_name", "commonname", "winaccountname"])
                || has_any(&[
                    "nameid",
                    "primarysid",
                    "sid",
                    "mail",
                    "preferred_username",
                    "employeeid",
                ])
                || claims.0.keys().any(|name| name.starts_with("http://schemas.xmlsoap.org/"))
                || subject_is_not("appid")
                || claims.text("apptype") == Some("Public")
        }
        Vendor::Auth0 => !claims.text("sub").is_some_and(|sub| sub.ends_with("@clients")),
        Vendor::Cognito => has("username"),
        Vendor::Google => subject_is_not("azp"),
        Vendor::Keycloak => {
            let user_name = claims.text("preferred_username").unwrap_or_default();
            let client = claims.text("azp").unwrap_or_default();
            let is_service_account =
                user_name.eq_ignore_ascii_case(&format!("service-account-{client}"));
            !(is_service_account || (user_name.is_empty() && has_any(&["client_id", "clientId"])))
        }
        Vendor::Okta => has("uid"),
        Vendor::Firebase | Vendor::GitHub | Vendor::Iap | Vendor::Other => false,
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[apply(timed_test)]
    fn a_clients_own_token_is_told_from_a_persons() {
        for (vendor, clients, persons) in [
            (
                Vendor::Entra,
                json!({"appid": "c", "roles": ["r"]}),
                json!({"appid": "c", "scp": "read"}),
            ),
            (
                Vendor::Entra,
                json!({"azp": "c", "idtyp": "app"}),
                json!({"azp": "c", "idtyp": "user"}),
            ),
            (
                Vendor::Adfs,
                json!({"appid": "c", "scp": "openid"}),
                json!({"appid": "c", "email": "a@x"}),
            ),
            (Vendor::Adfs, json!({"appid": "c", "sub": "c"}), json!({"appid": "c", "sub": "s"})),
            (Vendor::Adfs, json!({"apptype": "Confidential"}), json!({"apptype": "Public"})),
            (Vendor::Auth0, json!({"sub": "c@clients"}), json!({"sub": "auth0|1"})),
            (
                Vendor::Cognito,
                json!({"client_id": "c"}),
                json!({"client_id": "c", "username": "a"}),
            ),
            (Vendor::Google, json!({"azp": "1", "sub": "1"}), json!({"azp": "c", "sub": "1"})),
            (Vendor::Keycloak, json!({"azp": "c", "client_id": "c"}), json!({"azp": "c"})),
            (
                Vendor::Keycloak,
                json!({"azp": "Job", "preferred_username": "service-account-job"}),
                json!({"azp": "Job", "client_id": "Job", "preferred_username": "service-account-x"}),
            ),
            (Vendor::Okta, json!({"cid": "c"}), json!({"cid": "c", "uid": "u"})),
            (Vendor::Other, json!({"appid": "c"}), json!({"appid": "c", "upn": "a"})),
        ] {
            let verdicts = [&clients, &persons].map(|claims| {
                is_a_persons_token(vendor, &Claims(claims.as_object().cloned().unwrap()))
            });
            assert_eq!(verdicts, [false, true], "{vendor:?}: {clients} {persons}");
        }
    }
}
