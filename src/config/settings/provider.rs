//! A provider's settings as written, and how one layer of them overrides another.

use std::path::PathBuf;

use http::header::AUTHORIZATION;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::client::{ClientSettings, LoginSettings};
use super::route::{ClaimRules, RequireSettings};
use crate::config::values::{Algorithm, ClaimRef, Header, Secret, Span, TextOr};

section! {
    /// One trusted issuer, or what all of them inherit.
    ProviderSettings {
        /// With false, the provider is left out.
        enabled: Option<bool> => true,
        /// The provider's name as people see it. The default is its name here.
        label: Option<String>,
        /// Takes the API keys or the passwords of the users file, in place of an issuer's tokens.
        accepts: Option<Accepts>,
        /// Fills in the settings of a known provider.
        preset: Option<String>,
        /// Stands for ${host} in the issuer and URLs.
        host: Option<String>,
        /// Stands for ${tenant}.
        tenant: Option<String>,
        /// Stands for ${root_url}.
        root_url: Option<String>,
        /// For a multi-tenant issuer: the tenants' GUIDs, or `any`.
        tenants: Option<Vec<String>>,
        /// The `iss` values, matched exactly. Required for JWTs, unless the preset has it.
        issuer: Option<Vec<String>>,
        /// A token needs one of these; required for tokens. The word `any` turns the check off.
        audiences: Option<Vec<String>>,
        /// The claim that holds the audience.
        audience_claim: Option<ClaimRef> => ClaimRef("aud".into()),
        /// Key source: discovery documents. With no source, discovery is at the issuer.
        discovery_url: Option<Vec<String>>,
        /// Key source: key sets.
        jwks_url: Option<Vec<String>>,
        /// Key source: key sets in files.
        jwks_file: Option<Vec<PathBuf>>,
        /// Key source: public keys or certificates, PEM or DER.
        key_files: Option<Vec<PathBuf>>,
        /// Key source: shared secrets of 32 bytes or more.
        secret: Option<Vec<Secret>>,
        /// Key source: the same, for secrets that are not text.
        secret_base64: Option<Vec<Secret>>,
        /// Key source for the preset alb: what goes before /KID. The default is AWS's, for the region.
        key_url: Option<String>,
        /// For the preset alb: the load balancer's ARN.
        signer: Option<Vec<String>>,
        /// Certificates in `key_files` must chain to one of these.
        key_roots_file: Option<PathBuf>,
        /// Extra TLS roots for calls to the provider.
        ca_file: Option<PathBuf>,
        /// A token to send when fetching keys, read again each time.
        bearer_token_file: Option<PathBuf>,
        /// Callers with a TLS client certificate from one of these CAs belong to this provider.
        client_ca_file: Option<PathBuf>,
        /// The first of these that a client certificate has is the caller's id.
        certificate_id: Option<Vec<CertificateName>> =>
            vec![CertificateName::Uri, CertificateName::Dns, CertificateName::CommonName],
        /// The accepted values of `alg`. The default is every one that fits the key source.
        algorithms: Option<Vec<Algorithm>>,
        /// Allowed on `exp` and `nbf`.
        clock_skew: Option<Span> => Span::secs(30),
        /// When the keys are fetched.
        key_refresh: KeyRefreshSettings,
        /// Where a request may carry the token.
        token_from: Option<Vec<TokenFrom>> => vec![TokenFrom::bearer()],
        /// The first of these claims that is not empty is the caller's id.
        id_claims: Option<Vec<ClaimRef>> => vec![ClaimRef("sub".into())],
        /// Claim references, in which `*` is each item of a list.
        groups_claims: Option<Vec<TextOr<ListClaimSettings>>> => ListClaimSettings::groups(),
        /// As `groups_claims`. The default is `scope`, or else `scp`.
        scope_claims: Option<Vec<TextOr<ListClaimSettings>>>,
        /// Use an email even when the provider has not proved it.
        trust_unverified_email: Option<bool> => false,
        /// Claims that tell this provider's access tokens from its other tokens.
        access_token_claims: Option<ClaimRules>,
        /// A bearer token's `typ` must be one of these.
        token_types: Option<Vec<String>>,
        /// A bearer token's `exp` may be no further ahead than this.
        max_lifetime: Option<Span>,
        /// Ask the provider about tokens that are not JWTs: true, or a map. The default is false.
        introspection: Option<TextOr<IntrospectionSettings>>,
        /// Whether tokens may, or must, be bound to a key and come with a proof of it (RFC 9449).
        dpop: Option<Dpop>,
        /// What each of its callers must have, on every route.
        require: RequireSettings,
        /// What happens to a caller who is not a known user. The default is reject with `users.file`, else allow.
        unknown_users: Option<UnknownUsers>,
        /// Accept each token's `jti` once.
        single_use: Option<bool> => false,
        /// claimgate's own client at the provider.
        client: ClientSettings,
        /// Browser sign-in with this provider.
        login: LoginSettings,
        /// Where browsers sign in. The default is what discovery says.
        authorization_url: Option<String>,
        /// Where the client gets tokens. The default is what discovery says.
        token_url: Option<String>,
        /// The UserInfo endpoint. The default is what discovery says.
        userinfo_url: Option<String>,
        /// Where browsers sign out. The default is what discovery says.
        end_session_url: Option<String>,
    }

    /// How opaque tokens are checked (RFC 7662).
    IntrospectionSettings {
        /// The endpoint. The default is what discovery says.
        url: Option<String>,
        /// How long an answer is reused, and so how long a revoked token may still pass.
        ttl: Span = Span::secs(30),
    }

    /// When a provider's keys are fetched.
    KeyRefreshSettings {
        /// How often, when nothing else causes a fetch.
        every: Option<Span> => Span::secs(15 * 60),
        /// The least time between fetches that unknown keys cause, and between those that bad signatures do.
        min_interval: Option<Span> => Span::secs(10),
        /// How long the last good keys outlive the first failed fetch.
        max_stale: Option<Span> => Span::secs(24 * 3600),
    }

    /// A claim that holds groups or scopes, and how it holds them.
    #[derive(Serialize)]
    ListClaimSettings {
        /// The claim reference. Required.
        claim: Option<ClaimRef>,
        /// What joins several in one text.
        split: Option<String>,
        /// Take an object's names.
        keys: bool,
    }

    /// One place for a token: set `header`, `cookie`, `query`, `basic` or `subprotocol`.
    #[derive(Serialize)]
    TokenFrom {
        /// A header's name.
        #[serde(skip_serializing_if = "Option::is_none")]
        header: Option<Header>,
        /// The word before the token in the header or cookie, such as Bearer.
        #[serde(skip_serializing_if = "Option::is_none")]
        prefix: Option<String>,
        /// A cookie's name.
        #[serde(skip_serializing_if = "Option::is_none")]
        cookie: Option<String>,
        /// A query parameter's name.
        #[serde(skip_serializing_if = "Option::is_none")]
        query: Option<String>,
        /// The part of HTTP Basic that holds it.
        #[serde(skip_serializing_if = "Option::is_none")]
        basic: Option<BasicPart>,
        /// The WebSocket subprotocol after which the token comes.
        #[serde(skip_serializing_if = "Option::is_none")]
        subprotocol: Option<String>,
    }
}

/// A credential that the users file holds the hash of.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Accepts {
    ApiKey,
    /// In HTTP Basic.
    Password,
}

/// Whether a provider's tokens may, or must, be bound to a key.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Dpop {
    Allow,
    Require,
}

/// Which part of HTTP Basic is the token.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum BasicPart {
    Password,
}

/// What happens to a caller who is not a known user.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum UnknownUsers {
    Allow,
    Reject,
    /// A first-time caller becomes a user.
    Enroll,
    /// A first-time caller asks for access, and waits for an operator.
    Apply,
}

impl UnknownUsers {
    pub fn enrolls(self) -> bool {
        matches!(self, Self::Enroll | Self::Apply)
    }
}

/// A kind of name in a client certificate.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum CertificateName {
    Uri,
    Dns,
    CommonName,
}

impl ListClaimSettings {
    fn groups() -> Vec<TextOr<Self>> {
        vec![TextOr::Text("groups".into())]
    }
}

impl TokenFrom {
    fn bearer() -> Self {
        Self {
            header: Some(Header(AUTHORIZATION)),
            prefix: Some("Bearer".into()),
            ..Self::default()
        }
    }
}

impl ProviderSettings {
    pub(crate) fn key_sources(&self) -> Vec<&'static str> {
        let sources = [
            ("discovery_url", self.discovery_url.is_some()),
            ("jwks_url", self.jwks_url.is_some()),
            ("jwks_file", self.jwks_file.is_some()),
            ("key_files", self.key_files.as_ref().is_some_and(|files| !files.is_empty())),
            ("secret", self.secret.is_some()),
            ("secret_base64", self.secret_base64.is_some()),
            ("key_url", self.key_url.is_some()),
        ];
        sources.into_iter().filter_map(|(name, set)| set.then_some(name)).collect()
    }

    /// These settings, with the gaps filled from `lower`. The key sources move together, so that
    /// no layer adds one to another's. So does a client's credential.
    pub(crate) fn over(mut self, lower: &Self) -> Self {
        macro_rules! inherit {
            ($($($field:ident).+),*) => {
                $(if self.$($field).+.is_none() { self.$($field).+.clone_from(&lower.$($field).+); })*
            };
        }
        if self.key_sources().is_empty() {
            inherit!(discovery_url, jwks_url, jwks_file, key_files, secret, secret_base64, key_url);
        }
        inherit!(
            enabled,
            label,
            preset,
            host,
            tenant,
            root_url,
            tenants,
            issuer,
            audiences,
            audience_claim
        );
        inherit!(
            signer,
            key_roots_file,
            ca_file,
            bearer_token_file,
            client_ca_file,
            certificate_id,
            algorithms,
            clock_skew
        );
        inherit!(key_refresh.every, key_refresh.min_interval, key_refresh.max_stale);
        inherit!(
            token_from,
            id_claims,
            groups_claims,
            scope_claims,
            trust_unverified_email,
            access_token_claims,
            token_types,
            max_lifetime,
            introspection,
            dpop,
            unknown_users
        );
        if self.client.credentials() == 0 {
            inherit!(
                client.secret,
                client.key_file,
                client.cert_file,
                client.pkcs12_file,
                client.pkcs12,
                client.assertion_file
            );
        }
        inherit!(
            client.id,
            client.auth_method,
            client.pkcs12_password,
            client.algorithm,
            client.key_id
        );
        inherit!(client.thumbprint, client.assertion_audience, single_use);
        inherit!(
            login.enabled,
            login.scopes,
            login.userinfo,
            login.id_claims,
            login.logout_parameter,
            login.response_mode,
            login.params
        );
        inherit!(login.require_iss, authorization_url, token_url, userinfo_url, end_session_url);
        inherit!(require.scopes, require.groups, require.expr);
        for (claim, values) in &lower.require.claims {
            self.require.claims.entry(claim.clone()).or_insert_with(|| values.clone());
        }
        self
    }
}
