//! The providers whose claims need more care than settings can describe.

/// Who makes a provider's tokens. It is known from the preset, or from a well-known issuer.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Vendor {
    Adfs,
    Auth0,
    Cognito,
    Entra,
    Firebase,
    GitHub,
    Google,
    Iap,
    Keycloak,
    Okta,
    Other,
}

/// Each with its preset's name, and how its issuers start.
const KNOWN: [(Vendor, &str, &[&str]); 10] = [
    (Vendor::Adfs, "adfs", &[]),
    (Vendor::Auth0, "auth0", &[]),
    (Vendor::Cognito, "cognito", &["https://cognito-idp.", "https://issuer-cognito-idp."]),
    (Vendor::Entra, "entra", &["https://login.microsoftonline.com/", "https://sts.windows.net/"]),
    (Vendor::Firebase, "firebase", &["https://securetoken.google.com/"]),
    (Vendor::GitHub, "github", &["https://token.actions.githubusercontent.com"]),
    (Vendor::Google, "google", &["https://accounts.google.com", "accounts.google.com"]),
    (Vendor::Iap, "iap", &["https://cloud.google.com/iap"]),
    (Vendor::Keycloak, "keycloak", &[]),
    (Vendor::Okta, "okta", &[]),
];

/// Claims that hold a client's id. People's tokens have them too, for the client that they use.
pub const CLIENT_ID_CLAIMS: [&str; 5] = ["appid", "azp", "cid", "client_id", "clientId"];

/// A start that ends in `/` or `.` has a tenant or a region after it. Any other is the whole issuer.
pub(super) fn any_is_of(issuers: &[String], starts: &[&str]) -> bool {
    let is_of = |issuer: &str, start: &str| {
        if start.ends_with(['/', '.']) { issuer.starts_with(start) } else { issuer == start }
    };
    issuers.iter().any(|issuer| starts.iter().any(|start| is_of(issuer, start)))
}

impl Vendor {
    pub(super) fn of(preset: Option<&str>, issuers: &[String]) -> Self {
        let found = KNOWN.iter().find(|(_, name, starts)| match preset {
            Some(preset) => preset == *name,
            None => any_is_of(issuers, starts),
        });
        found.map_or(Self::Other, |(vendor, ..)| *vendor)
    }
}
