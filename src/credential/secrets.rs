//! Keeps API keys and passwords from the app: on every route, since a client sends them to all, and
//! with `forward_token` too.

use std::slice;
use std::sync::Arc;

use http::HeaderMap;

use super::{api_key, password, places};
use crate::config::{Accepts, Config, TokenPlace};
use crate::directory::Directory;

/// Where they may be. Without `accepts`, nowhere.
pub struct Secrets {
    places: Vec<(TokenPlace, Accepts)>,
    directory: Arc<Directory>,
}

impl Secrets {
    pub fn new(config: &Config, directory: Arc<Directory>) -> Self {
        let mut places = Vec::new();
        for provider in &config.providers {
            if let Some(kind) = provider.accepts {
                places.extend(provider.token_from.iter().map(|place| (place.clone(), kind)));
            }
        }
        // A client that does not know where a key goes tries these.
        if places.iter().any(|(_, kind)| *kind == Accepts::ApiKey) {
            for place in [TokenPlace::bearer(), TokenPlace::BasicPassword] {
                let usual = (place, Accepts::ApiKey);
                if !places.contains(&usual) {
                    places.push(usual);
                }
            }
        }
        Self { places, directory }
    }

    /// The places in which this request has one. Anything else there is the app's own.
    pub fn places_in(&self, headers: &HeaderMap, query: Option<&str>) -> Vec<TokenPlace> {
        let has_one = |(place, kind): &&(TokenPlace, Accepts)| {
            match (places::find(slice::from_ref(place), headers, query), kind) {
                (Ok(None), _) => false,
                (Ok(Some(found)), Accepts::ApiKey) => {
                    api_key::is_one(&found.token, &self.directory)
                }
                (Ok(Some(_)), Accepts::Password) => {
                    password::names_a_user(headers, &self.directory)
                }
                // Any of the several may be one.
                (Err(_), _) => true,
            }
        };
        self.places.iter().filter(has_one).map(|(place, _)| place.clone()).collect()
    }
}
