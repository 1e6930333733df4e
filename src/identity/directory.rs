//! Local users, found by principal in constant time.

use std::collections::HashMap;

use indexmap::IndexMap;

use crate::config::{UnknownUsers, User};
use crate::reason::{Reason, Refusal, Trace};

pub struct Directory {
    users: IndexMap<String, User>,
    by_principal: HashMap<String, usize>,
}

impl Directory {
    pub fn new(users: IndexMap<String, User>) -> Self {
        let identities = users.values().enumerate().flat_map(|(position, user)| {
            user.identities.iter().map(move |identity| (identity.clone(), position))
        });
        Self { by_principal: identities.collect(), users }
    }

    /// The user's name and record, or `None` for a caller who may pass without being one.
    pub fn account(
        &self,
        principal: &str,
        unknown: UnknownUsers,
        trace: &mut Trace,
    ) -> Result<Option<(&String, &User)>, Refusal> {
        match self.by_principal.get(principal).and_then(|&position| self.users.get_index(position))
        {
            Some((name, user)) if !user.enabled => {
                Err(Refusal::new(Reason::UserDisabled, "user", "an enabled user", name))
            }
            Some((name, user)) => {
                trace.pass("user", || {
                    (format!("an enabled user with the identity {principal}"), name)
                });
                Ok(Some((name, user)))
            }
            None if unknown == UnknownUsers::Allow => Ok(None),
            None => Err(Refusal::new(
                Reason::UnknownUser,
                "user",
                "a user with this identity",
                principal,
            )),
        }
    }
}
