//! Refresh tokens: rotated on use, with a whole chain revoked when an old one returns (RFC 9700 §4.14.2).

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::issue::{Source, Subject};
use super::{Error, TokenService, form, required};
use crate::endpoint::{Call, Parameters};
use crate::jose::{self, Time};
use crate::store::{If, Record, Version};

/// A request's parameters are kept for the script's later runs, so they are bounded.
const MAX_PARAMETER_BYTES: usize = 4096;

/// A refresh token is `CHAIN.SECRET`. The record is kept by the first half.
#[derive(Serialize, Deserialize)]
struct Chain {
    /// Of the only secret that is valid now.
    secret_hash: String,
    sub: String,
    source: Source,
    scopes: Vec<String>,
    params: Parameters,
    /// Rotation does not move the end: the source token cannot be checked again, so it must be shown anew.
    started: Time,
}

impl Record for Chain {
    const KIND: &str = "refresh";
}

fn hash(secret: &str) -> String {
    jose::base64url(jose::sha256(secret))
}

impl TokenService {
    pub(super) async fn start_chain(
        &self,
        subject: Subject,
        scopes: Vec<String>,
        params: Parameters,
    ) -> Result<String, Error> {
        if params.iter().map(|(name, value)| name.len() + value.len()).sum::<usize>()
            > MAX_PARAMETER_BYTES
        {
            return Err(Error::new("invalid_request", "the parameters are too long"));
        }
        let chain = Chain {
            secret_hash: String::new(),
            sub: subject.sub,
            source: subject.source,
            scopes,
            params,
            started: jose::now(),
        };
        self.next_link(&jose::random_text(), chain, None).await
    }

    /// `scopes` are those that this request would get by itself.
    pub(super) async fn refresh(
        &self,
        call: &Call<'_>,
        form: &Parameters,
        scopes: Vec<String>,
    ) -> Result<Value, Error> {
        let store = self.gate.authenticator.store()?;
        let (id, secret) = required(form, "refresh_token")?.split_once('.').unwrap_or_default();
        let found = store.get::<Chain>(id).await?.filter(|(chain, _)| self.time_left(chain) > 0.0);
        let (chain, version) = found.ok_or_else(|| {
            Error::invalid_grant("the refresh token is unknown, expired or revoked")
        })?;
        if chain.secret_hash != hash(secret) {
            return Err(self.revoke_for_reuse(id, &chain).await);
        }
        // RFC 6749 §6: a refresh may narrow the scope, never widen it.
        let always = self.scopes(None)?;
        if scopes.iter().any(|scope| !chain.scopes.contains(scope) && !always.contains(scope)) {
            return Err(Error::new("invalid_scope", "a refresh cannot add a scope"));
        }
        let still_offered = self
            .settings
            .optional_scopes
            .iter()
            .filter(|scope| chain.scopes.contains(scope) && !always.contains(scope))
            .map(|scope| scope.0.clone());
        let scopes = if form.contains_key("scope") {
            scopes
        } else {
            always.iter().cloned().chain(still_offered).collect()
        };

        let mut body = self.issue(&self.recheck(call, &chain).await?, &scopes, &chain.params)?;
        body["refresh_token"] = self.next_link(id, chain, Some(&version)).await?.into();
        Ok(body)
    }

    /// The subject as the config and the directory see them now.
    async fn recheck(&self, call: &Call<'_>, chain: &Chain) -> Result<Subject, Error> {
        let authenticator = &self.gate.authenticator;
        let subject = match &chain.source {
            Source::Token { provider, claims } => {
                let position = authenticator
                    .position(provider)
                    .filter(|position| self.sources.contains(position));
                let position = position.ok_or_else(|| {
                    Error::invalid_grant(format_args!(
                        "tokens from {provider} are no longer traded"
                    ))
                })?;
                Some(Subject::of_principal(
                    &*self.gate.readmit(position, claims.clone(), &call.request).await?,
                ))
            }
            Source::Password(digest) => {
                let user = authenticator
                    .directory
                    .users
                    .get(&chain.sub)
                    .filter(|user| user.enabled && self.offers(crate::config::Grant::Password));
                user.map(|user| Subject::of_user(&chain.sub, user)).filter(|subject| matches!(&subject.source, Source::Password(current) if current == digest))
            }
        };
        subject.filter(|subject| subject.sub == chain.sub).ok_or_else(|| {
            Error::invalid_grant(format_args!(
                "{} is disabled, gone, renamed or has a new password",
                chain.sub
            ))
        })
    }

    /// Gives the chain a new secret. Losing the race for it means that the old one was used twice.
    async fn next_link(
        &self,
        id: &str,
        chain: Chain,
        after: Option<&Version>,
    ) -> Result<String, Error> {
        let secret = jose::random_text();
        let chain = Chain { secret_hash: hash(&secret), ..chain };
        let ttl = jose::span(self.time_left(&chain));
        if !self
            .gate
            .authenticator
            .store()?
            .put(id, after.map_or(If::Absent, If::Unchanged), &chain, Some(ttl))
            .await?
        {
            return Err(self.revoke_for_reuse(id, &chain).await);
        }
        Ok(format!("{id}.{secret}"))
    }

    async fn revoke_for_reuse(&self, id: &str, chain: &Chain) -> Error {
        match self.end_chain(id).await {
            Ok(()) => Error::invalid_grant(format_args!(
                "a refresh token of {} was used twice, so its chain is revoked",
                chain.sub
            )),
            Err(error) => error,
        }
    }

    /// RFC 7009. An unknown token is no error.
    pub(super) async fn revoke(&self, call: &Call<'_>) -> Result<Value, Error> {
        match required(&form(call)?, "token")?.split('.').collect::<Vec<_>>()[..] {
            [_, _, _] => {
                return Err(Error::new(
                    "unsupported_token_type",
                    "an access token cannot be revoked; it expires",
                ));
            }
            [id, _] if self.gate.authenticator.store()?.get::<Chain>(id).await?.is_some() => {
                self.end_chain(id).await?
            }
            _ => {}
        }
        Ok(json!({}))
    }

    async fn end_chain(&self, id: &str) -> Result<(), Error> {
        Ok(self.gate.authenticator.store()?.delete::<Chain>(id).await?)
    }

    fn time_left(&self, chain: &Chain) -> Time {
        chain.started + self.settings.refresh_lifetime.as_secs_f64() - jose::now()
    }
}
