//! claimgate as a provider's client: its credentials and sign-in options.

use std::path::PathBuf;

use indexmap::IndexMap;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::config::values::{Algorithm, ClaimRef, Scope, Secret};

section! {
    /// How claimgate identifies itself to the provider.
    /// Set at most one of `secret`, `key_file`, `pkcs12_file`, `pkcs12` and `assertion_file`.
    ClientSettings {
        /// The client id.
        id: Option<String>,
        /// The client secret.
        secret: Option<Secret>,
        /// Where the secret goes.
        auth_method: Option<AuthMethod> => AuthMethod::Basic,
        /// A private key, for private_key_jwt.
        key_file: Option<PathBuf>,
        /// The key's certificate, if it is not in `key_file`.
        cert_file: Option<PathBuf>,
        /// A PKCS#12 store with the key and its certificate.
        pkcs12_file: Option<PathBuf>,
        /// A PKCS#12 store as base64.
        pkcs12: Option<Secret>,
        /// The store's password.
        pkcs12_password: Option<Secret>,
        /// A platform's token, sent as the client assertion. It is read again for each call.
        assertion_file: Option<PathBuf>,
        /// The assertion's `alg`. The default is the usual one for the key.
        algorithm: Option<Algorithm>,
        /// The assertion's `kid`.
        key_id: Option<String>,
        /// How the assertion names the certificate. The default is both ways.
        thumbprint: Option<Thumbprint>,
        /// The assertion's `aud`.
        assertion_audience: Option<AssertionAudience> => AssertionAudience::TokenUrl,
    }

    /// Browser sign-in with this provider.
    LoginSettings {
        /// Whether browsers may sign in here. The default is true, unless the provider has no
        /// `audiences` and `outbound` uses it.
        enabled: Option<bool>,
        /// The scopes to ask for. `openid` is always added.
        scopes: Option<Vec<Scope>> => vec![Scope("profile".into()), Scope("email".into())],
        /// Extra parameters for the authorization request.
        params: Option<IndexMap<String, String>>,
        /// Add the claims from the UserInfo endpoint.
        userinfo: Option<bool> => false,
        /// Where the ID token names the caller. The default is the provider's `id_claims`.
        id_claims: Option<Vec<ClaimRef>>,
        /// Refuse a response with no `iss`. The default is what the discovery document promises.
        require_iss: Option<bool>,
        /// How the provider sends the browser back.
        response_mode: Option<ResponseMode> => ResponseMode::Query,
        /// The sign-out parameter that says where to return.
        logout_parameter: Option<String> => String::from("post_logout_redirect_uri"),
    }
}

/// Where an authorization response is: in the callback's URL, or in a form that is posted to it.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum ResponseMode {
    Query,
    FormPost,
}

/// Where the client's secret goes.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum AuthMethod {
    Basic,
    Post,
}

/// How a client assertion names its certificate.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub enum Thumbprint {
    #[serde(rename = "x5t")]
    Sha1,
    #[serde(rename = "x5t#S256")]
    Sha256,
}

/// The `aud` of a client assertion.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum AssertionAudience {
    TokenUrl,
    Issuer,
}

impl ClientSettings {
    pub(crate) fn credentials(&self) -> usize {
        [
            self.secret.is_some(),
            self.key_file.is_some(),
            self.pkcs12_file.is_some(),
            self.pkcs12.is_some(),
            self.assertion_file.is_some(),
        ]
        .into_iter()
        .map(usize::from)
        .sum()
    }
}
