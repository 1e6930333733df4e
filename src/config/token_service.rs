//! Settings for the tokens that claimgate signs.

use std::path::PathBuf;

use indexmap::IndexMap;
use schemars::JsonSchema;
use serde::Deserialize;

use super::provider::ProviderSettings;
use super::report::Report;
use super::resolve::{KeySource, ProviderConfig};
use super::settings::Settings;
use super::values::{Algorithm, Scope, Span};

const LONGEST_REFRESH: Span = Span::secs(180 * 86400);

section! {
    /// The token endpoint, the signed assertion, and the keys behind both.
    TokenServiceSettings {
        /// With none, there is no token endpoint.
        grants: Vec<Grant>,
        /// The `aud` of issued tokens.
        audiences: Vec<String>,
        /// In every token.
        scopes: Vec<Scope>,
        /// In a token whose request asks for them.
        optional_scopes: Vec<Scope>,
        lifetime: Span = Span::secs(900),
        /// How long a chain of refresh tokens lasts; at most 180d.
        refresh_lifetime: Span = Span::secs(10 * 86400),
        /// The providers whose tokens may be traded. The default is all of them.
        providers: Option<Vec<String>>,
        /// CEL expressions that set claims, in order. `null` removes one.
        claims: IndexMap<String, String>,
        /// Private keys, in place of generated ones. The first signs; all are published.
        key_file: Vec<PathBuf>,
        /// The default is RS256, or the usual one for `key_file`.
        algorithm: Option<Algorithm>,
        /// How long a generated key signs.
        rotate_every: Span = Span::secs(30 * 86400),
        /// How long the next generated key is published before it signs.
        publish_ahead: Span = Span::secs(86400),
        /// The `aud` of the assertion that the upstream gets.
        assertion_audience: String = "upstream".into(),
        assertion_lifetime: Span = Span::secs(120),
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Grant {
    JwtBearer,
    TokenExchange,
    Password,
    RefreshToken,
}

impl TokenServiceSettings {
    pub(super) fn check(&self, all: &Settings, report: &mut Report) {
        let spans = [
            ("lifetime", self.lifetime),
            ("refresh_lifetime", self.refresh_lifetime),
            ("publish_ahead", self.publish_ahead),
            ("assertion_lifetime", self.assertion_lifetime),
        ];
        let mut fault = |applies: bool, setting: &str, message: &str| {
            if applies {
                report.fault(&format!("token_service.{setting}"), message);
            }
        };
        for (setting, span) in spans {
            fault(span.as_secs() == 0, setting, "must be 1s or longer");
        }
        fault(
            !self.grants.is_empty() && self.audiences.is_empty(),
            "audiences",
            "is required: the `aud` of the tokens that are issued",
        );
        fault(
            self.audiences.iter().any(|audience| audience == "any"),
            "audiences",
            "must name the API",
        );
        fault(
            self.audiences.contains(&self.assertion_audience),
            "assertion_audience",
            "must differ from `audiences`, so that an assertion is no access token",
        );
        fault(
            *self.refresh_lifetime > *LONGEST_REFRESH,
            "refresh_lifetime",
            "must be 180d or shorter",
        );
        fault(
            *self.publish_ahead >= *self.rotate_every,
            "publish_ahead",
            "must be shorter than `rotate_every`",
        );
        fault(
            self.grants == [Grant::RefreshToken],
            "grants",
            "needs another grant to hand out the first refresh token",
        );
        fault(
            self.grants.contains(&Grant::Password) && all.users.file.is_none(),
            "grants",
            "`password` needs `users.file`",
        );
        fault(
            self.algorithm.is_some_and(|algorithm| Algorithm::SHARED_SECRET.contains(&algorithm)),
            "algorithm",
            "must be a public-key algorithm",
        );
        for name in ["sub", "iss", "exp"] {
            fault(
                self.claims.contains_key(name),
                &format!("claims.{name}"),
                "is set by claimgate alone",
            );
        }
    }

    /// The built-in provider `self`, which accepts the issued tokens. `defaults` do not reach it.
    pub(super) fn own_provider(&self, all: &Settings) -> Option<ProviderConfig> {
        let issuer = all.public_url.as_ref().filter(|_| !self.grants.is_empty())?;
        let settings = ProviderSettings {
            issuer: Some(vec![issuer.0.clone()]),
            audiences: Some(self.audiences.clone()),
            ..ProviderSettings::default()
        };
        let config = ProviderConfig::resolve(
            "self",
            &settings,
            &Settings::default(),
            &mut Report::default(),
        )?;
        Some(ProviderConfig { keys: KeySource::Own, discovery: None, ..config })
    }
}
