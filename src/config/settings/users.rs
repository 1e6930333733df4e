//! The users file: local accounts and the principals that stand for them.

use indexmap::IndexMap;

use super::api_key::ApiKey;
use crate::config::values::Secret;

section! {
    /// The whole file.
    UsersFile {
        users: IndexMap<String, User>,
    }

    /// One local account.
    User {
        /// Principals, as provider:id.
        identities: Vec<String>,
        enabled: bool = true,
        name: Option<String>,
        email: Option<String>,
        groups: Vec<String>,
        password_hash: Option<Secret>,
        api_keys: Vec<ApiKey>,
    }
}

impl User {
    /// Whether they have a way in that needs no identity.
    pub(crate) fn has_secrets(&self) -> bool {
        self.password_hash.is_some() || !self.api_keys.is_empty()
    }
}
