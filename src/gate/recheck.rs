//! Whether a request that was allowed, and whose answer is still streaming, would be allowed now.

use std::sync::Arc;

use super::authorize::authorize_again;
use super::decision::{Mode, Request};
use super::gate::Gate;
use crate::clock::Time;
use crate::identity::Principal;
use crate::reason::{Reason, Refusal, Trace};

impl Gate {
    /// Whether a principal that this gate gave needs no [`Self::recheck`] before that time.
    pub fn holds_at(&self, principal: &Principal, time: Time) -> bool {
        self.parts.cache.holds_at(principal, time)
    }

    /// Gives the caller as they are now, or `None` if the route no longer ends streams. Nothing is
    /// spent again, and a session does not count as used.
    pub async fn recheck(
        &self,
        request: &Request<'_>,
        caller: &Principal,
    ) -> Result<Option<Arc<Principal>>, Refusal> {
        let policy = &self.parts.policy;
        let trace = &mut Trace::off();
        let route = policy.router.route(request.target)?;
        if !self.asks_who_is_calling(route, request)? || !route.end_streams {
            return Ok(None);
        }
        let credentials = self.find(route, request)?;
        let found =
            self.authenticate_first(credentials, route, request, Mode::DryRun, trace).await?;
        // The app still takes the stream for the caller's whom it was told of.
        match found {
            Some(now) if now.name == caller.name && now.user_or_name() == caller.user_or_name() => {
                authorize_again(policy, route, &now, request)?;
                Ok(Some(now))
            }
            other => {
                let found = other.as_ref().map_or("nobody", |other| other.user_or_name());
                Err(Refusal::new(Reason::Expired, "stream", caller.user_or_name(), found))
            }
        }
    }
}
