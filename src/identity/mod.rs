//! From a credential to a [`Principal`]: verification, users, identity headers and the cache.

mod cache;
mod certificate;
mod directory;
pub mod encoding;
mod headers;
mod principal;
mod verify;

use std::collections::HashMap;
use std::sync::Arc;

use self::cache::{Cache, Entry};
pub use self::certificate::ClientCertificate;
use self::directory::Directory;
pub use self::principal::Principal;
use crate::config::{Config, IdentityHeader, TokenPlace};
use crate::jose::{self, Time};
use crate::provider::Provider;
use crate::reason::{Refusal, Trace};
use crate::telemetry::Metrics;

pub struct Authenticator {
    pub providers: Vec<Arc<Provider>>,
    pub headers: Vec<IdentityHeader>,
    /// Positions in `providers`, by exact issuer.
    by_issuer: HashMap<String, Vec<usize>>,
    multi_tenant: Vec<usize>,
    directory: Directory,
    cache: Cache,
    max_token_bytes: usize,
}

/// The providers that may vouch for a credential where it was presented.
#[derive(Clone, Copy)]
pub struct Accepted<'a> {
    /// Positions in [`Authenticator::providers`], ascending.
    pub providers: &'a [usize],
    /// Where the request carried the token.
    pub place: Option<&'a TokenPlace>,
    /// Equal only when both of the above are. Cached answers are kept apart by it.
    pub context: (u32, u32),
}

impl Authenticator {
    pub fn new(providers: Vec<Arc<Provider>>, config: &mut Config, metrics: &Metrics) -> Self {
        let (mut by_issuer, mut multi_tenant) = (HashMap::<_, Vec<_>>::new(), Vec::new());
        for (position, provider) in providers.iter().enumerate() {
            let issuers = &provider.config.issuers;
            match issuers.tenants {
                Some(_) => multi_tenant.push(position),
                None => issuers
                    .patterns
                    .iter()
                    .for_each(|issuer| by_issuer.entry(issuer.clone()).or_default().push(position)),
            }
        }
        Self {
            providers,
            headers: config.headers.clone(),
            by_issuer,
            multi_tenant,
            directory: Directory::new(std::mem::take(&mut config.users)),
            cache: Cache::new(&config.settings.cache, metrics),
            max_token_bytes: *config.settings.limits.token_size,
        }
    }

    /// The caller that a bearer token stands for.
    pub async fn token(
        &self,
        token: &[u8],
        accepted: Accepted<'_>,
        trace: &mut Trace,
    ) -> Result<Arc<Principal>, Refusal> {
        let slot = self.cache.slot(token, accepted.context);
        if let Some(principal) = self.cache.get(slot.as_ref(), jose::now()) {
            return Ok(principal);
        }
        let entry = self.verify_token(token, accepted, trace).await?;
        Ok(self.cache.insert(slot, entry))
    }

    async fn verify_token(
        &self,
        token: &[u8],
        accepted: Accepted<'_>,
        trace: &mut Trace,
    ) -> Result<Entry, Refusal> {
        let verified = self.verify(token, accepted, trace).await?;
        let (provider, key, until) = (verified.provider, Some(verified.key), verified.until);
        let named = |refusal: Refusal| refusal.at_provider(&self.providers[provider].config.name);
        verify::check_access_token(&self.providers[provider].config, &verified.claims, trace)
            .map_err(named)?;
        let principal = self
            .principal(provider, verified.claims, None, str::from_utf8(token).ok(), trace)
            .map_err(named)?;
        Ok(Entry { principal, key, until })
    }

    /// The caller that a client certificate stands for, if one of the providers trusts its CA.
    pub fn certificate(
        &self,
        certificate: &ClientCertificate,
        accepted: Accepted<'_>,
        trace: &mut Trace,
    ) -> Result<Option<Arc<Principal>>, Refusal> {
        let now: Time = jose::now();
        let slot = self.cache.slot(certificate.thumbprint.as_bytes(), accepted.context);
        if let Some(principal) = self.cache.get(slot.as_ref(), now) {
            return Ok(Some(principal));
        }
        let Some(&position) = accepted
            .providers
            .iter()
            .find(|&&position| certificate.is_trusted_by(&self.providers[position]))
        else {
            return Ok(None);
        };
        let config = &self.providers[position].config;
        let named = |refusal: Refusal| refusal.at_provider(&config.name);
        let (id, claims) = certificate.identify(&config.certificate_id).map_err(named)?;
        let principal = self.principal(position, claims, Some(id), None, trace).map_err(named)?;
        Ok(Some(
            self.cache.insert(slot, Entry { principal, key: None, until: certificate.expiry() }),
        ))
    }
}
