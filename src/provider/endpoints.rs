//! A provider's endpoints: as set by hand, else from its discovery document.

use std::sync::Arc;
use std::time::{Duration, Instant};

use url::Url;

use super::Provider;
use super::discovery::Metadata;

/// Callers with no credential can cause this fetch, so a failure is remembered too.
const RETRY_AFTER: Duration = Duration::from_secs(2);

/// The last document or error, and when to ask again.
pub(super) type Described = tokio::sync::Mutex<Option<(Result<Arc<Metadata>, String>, Instant)>>;

impl Provider {
    /// `name` is as in a discovery document.
    pub async fn endpoint(&self, name: &str) -> Result<Url, String> {
        match self.client()?.endpoints.get(name) {
            Some(url) => Ok(url.clone()),
            None => self.metadata().await?.endpoint(name),
        }
    }

    /// Whether an authorization response must carry `iss` (RFC 9207). In doubt, it must.
    pub async fn must_name_issuer(&self) -> bool {
        if let Some(set) = self.config.login().and_then(|login| login.require_iss) {
            return set;
        }
        let promises = |metadata: Arc<Metadata>| {
            metadata.flag("authorization_response_iss_parameter_supported")
        };
        self.metadata_in_use().await.is_some_and(|metadata| metadata.ok().is_none_or(promises))
    }

    pub async fn end_session_endpoint(&self) -> Option<Url> {
        let name = "end_session_endpoint";
        match self.client().ok()?.endpoints.get(name) {
            Some(url) => Some(url.clone()),
            None => self.metadata_in_use().await?.ok()?.endpoint(name).ok(),
        }
    }

    /// For what is optional. Where sign-in is set up by hand, the issuer may be out of reach.
    async fn metadata_in_use(&self) -> Option<Result<Arc<Metadata>, String>> {
        let by_hand = self.client().ok()?.endpoints.contains_key("authorization_endpoint");
        if by_hand {
            self.keyring.held().metadata.clone().map(Ok)
        } else {
            Some(self.metadata().await)
        }
    }

    async fn metadata(&self) -> Result<Arc<Metadata>, String> {
        if let Some(known) = &self.keyring.held().metadata {
            return Ok(known.clone());
        }
        let discovery = self
            .config
            .discovery
            .as_ref()
            .ok_or("the provider has no discovery document; set its endpoints by hand")?;
        let mut described = self.described.lock().await;
        if let Some((known, _)) = described.as_ref().filter(|(_, until)| Instant::now() < *until) {
            return known.clone();
        }
        let fetched = Metadata::fetch(&self.http, discovery, None).await.map(Arc::new);
        let last_good = described.take().and_then(|(known, _)| known.ok());
        let known = fetched.or_else(|error| last_good.ok_or(error));
        *described = Some((
            known.clone(),
            Instant::now()
                + if known.is_ok() { self.config.key_refresh.every } else { RETRY_AFTER },
        ));
        known
    }
}
