//! Keeps claimgate's own credentials from the app: API keys, passwords, refresh tokens and session
//! cookies. A client sends them to every route, so no route and no `forward_token` lets them through.

use std::slice;
use std::sync::Arc;

use http::header::{AUTHORIZATION, COOKIE};
use http::{HeaderMap, HeaderName, HeaderValue};

use super::{api_key, cookies, own_forms, password, places, session};
use crate::config::{Accepts, Config, TokenPlace};
use crate::directory::Directory;

/// Bounds how many parts of one `Authorization` header are hashed.
const MAX_WORDS: usize = 8;

/// Finds them by their form wherever they are, and by the users file in the places for credentials.
pub struct Secrets {
    /// Where a provider reads API keys or passwords.
    places: Vec<(TokenPlace, Accepts)>,
    directory: Arc<Directory>,
    /// Whether a provider reads API keys or passwords, or any user has one.
    are_in_use: bool,
}

impl Secrets {
    pub fn new(config: &Config, directory: Arc<Directory>) -> Self {
        let mut places = Vec::new();
        for provider in &config.providers {
            if let Some(kind) = provider.accepts {
                places.extend(provider.token_from.iter().map(|place| (place.clone(), kind)));
            }
        }
        let are_in_use = !places.is_empty()
            || directory.listed_users().iter().any(|(_, user)| user.has_secrets());
        Self { places, directory, are_in_use }
    }

    /// The configured places in which this request has one. Anything else there is the app's own.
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

    /// Takes them out of every header, whatever its name. Gives the headers that were nothing else.
    pub fn remove_from_headers(&self, headers: &mut HeaderMap) -> Vec<HeaderName> {
        let has_a_listed_one = self.are_in_use
            && headers.get_all(AUTHORIZATION).iter().any(|it| self.is_of_a_user(it.as_bytes()));
        let mut removed = remove_by_form(headers);
        if has_a_listed_one {
            headers.remove(AUTHORIZATION);
            removed.push(AUTHORIZATION);
        }
        removed
    }

    /// A password has no form, and neither has a key that was made elsewhere.
    fn is_of_a_user(&self, authorization: &[u8]) -> bool {
        let is_a_key = |text: &[u8]| api_key::is_one(text, &self.directory);
        match places::basic_pair(authorization) {
            Some(pair) => {
                password::is_in_a_users_name(authorization, &self.directory)
                    || pair.splitn(2, |&byte| byte == b':').any(is_a_key)
            }
            // As in `Token KEY` and `Token token="KEY"`.
            None => {
                let words = authorization.split(|byte| b" \t\",".contains(byte));
                words.filter(|word| !word.is_empty()).take(MAX_WORDS).any(|word| {
                    is_a_key(word)
                        || word.splitn(2, |&byte| byte == b'=').nth(1).is_some_and(is_a_key)
                })
            }
        }
    }
}

/// The part of [`Secrets::remove_from_headers`] that needs no users file.
pub fn remove_by_form(headers: &mut HeaderMap) -> Vec<HeaderName> {
    session::remove(headers);
    let holds_one = |value: &[u8]| own_forms::is_in(value) || is_basic_with_one(value);
    let holders = headers.iter().filter(|(_, value)| holds_one(value.as_bytes()));
    let mut holders: Vec<_> = holders.map(|(name, _)| name.clone()).collect();
    holders.dedup();
    let mut removed = Vec::new();
    for name in holders {
        if name == COOKIE {
            cookies::remove_pairs(headers, own_forms::is_in);
            continue;
        }
        // The rest of a header stays, since a caller must not be able to drop what a proxy added to it.
        let is_nothing_else = |value: &[u8]| {
            name == AUTHORIZATION || own_forms::is_all_of(value) || is_basic_with_one(value)
        };
        let lines = headers.get_all(&name).iter().map(HeaderValue::as_bytes);
        let kept: Vec<_> = lines
            .filter(|line| !is_nothing_else(line))
            .filter_map(|line| HeaderValue::from_bytes(&own_forms::redact(line)).ok())
            .collect();
        headers.remove(&name);
        if kept.is_empty() {
            removed.push(name.clone());
        }
        for line in kept {
            headers.append(&name, line);
        }
    }
    removed
}

/// The query less the parameters that hold one. `None` if there are no such parameters.
pub fn remove_from_query(query: &str) -> Option<String> {
    if !own_forms::is_in(query.as_bytes()) {
        return None;
    }
    let kept: Vec<_> = query.split('&').filter(|it| !own_forms::is_in(it.as_bytes())).collect();
    Some(kept.join("&"))
}

fn is_basic_with_one(value: &[u8]) -> bool {
    places::basic_pair(value).is_some_and(|pair| own_forms::is_in(&pair))
}
