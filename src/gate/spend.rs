//! Step 6. It comes last, so that a request that is refused anyway does not spend its token.

use super::decision::Mode;
use crate::clock;
use crate::credential::Via;
use crate::identity::Principal;
use crate::jose::dpop;
use crate::provider::{SeenProofs, SpentIds};
use crate::reason::Refusal;

/// Where the provider has `single_use`, a token must have a `jti`, and each is accepted once.
pub async fn spend_jti(spent: &SpentIds, principal: &Principal, mode: Mode) -> Result<(), Refusal> {
    let Principal { provider, claims, via, .. } = principal;
    let is_single_use = match via {
        Via::Token | Via::DpopToken => provider.config.single_use,
        Via::Session | Via::Certificate | Via::ApiKey | Via::Password => false,
    };
    if !is_single_use {
        return Ok(());
    }
    match mode {
        Mode::DryRun => Box::pin(spent.check_unspent(provider, claims)).await,
        Mode::Live => {
            let expiry = claims.time("exp")?.unwrap_or_else(clock::now);
            let until = expiry + provider.config.clock_skew.as_secs_f64();
            Box::pin(spent.spend(provider, claims, until)).await
        }
    }
}

/// A DPoP proof is accepted once.
pub async fn spend_proof(
    seen: &SeenProofs,
    proof: Option<&dpop::Checked>,
    principal: &Principal,
    mode: Mode,
) -> Result<(), Refusal> {
    match (proof, mode) {
        (None, _) => Ok(()),
        (Some(proof), Mode::DryRun) => Box::pin(seen.check_unspent(proof)).await,
        (Some(proof), Mode::Live) => Box::pin(seen.spend(proof, principal.user_or_name())).await,
    }
}
