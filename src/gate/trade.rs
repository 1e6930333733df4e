//! The checks on a token that is traded for one of ours: those of any route, less the route's own.

use std::sync::Arc;

use super::{Gate, Request};
use crate::identity::{Accepted, Context, Principal};
use crate::jose::Claims;
use crate::reason::{Refusal, Trace};

impl Gate {
    /// `providers` must be the same on every call, as answers are cached.
    pub async fn accept_for_trade(
        &self,
        token: &[u8],
        providers: &[usize],
        request: &Request<'_>,
    ) -> Result<Arc<Principal>, Refusal> {
        let vetting = &|principal: &Principal| self.vet(principal, request, &mut Trace::off());
        let accepted = Accepted { providers, place: None, context: Context::Trade };
        let principal =
            self.authenticator.token(token, accepted, vetting, &mut Trace::off()).await?;
        vetting(&principal)?;
        self.use_up(&principal, &mut Trace::off()).await.map(|()| principal)
    }

    /// The same checks again, under today's config, on the claims of a token that was traded earlier.
    pub async fn readmit(
        &self,
        provider: usize,
        claims: Claims,
        request: &Request<'_>,
    ) -> Result<Arc<Principal>, Refusal> {
        let vetting = &|principal: &Principal| self.vet(principal, request, &mut Trace::off());
        let principal = self.authenticator.readmit(provider, claims, vetting).await?;
        vetting(&principal).map(|()| principal)
    }
}
