//! Finds the token in a request, and takes it out again before the request goes on.

use std::borrow::Cow;

use http::header::COOKIE;
use http::{HeaderMap, HeaderValue};

use crate::config::TokenPlace;
use crate::reason::{Reason, Refusal};

pub struct Credential<'a> {
    /// A position among the places that were searched.
    pub place: usize,
    pub token: Cow<'a, [u8]>,
}

/// RFC 6750 §2 allows one token. With two, we and the upstream might each read another.
pub fn find<'a>(
    places: &[TokenPlace],
    headers: &'a HeaderMap,
    query: Option<&'a str>,
) -> Result<Option<Credential<'a>>, Refusal> {
    let several = |found: &dyn std::fmt::Display| {
        Refusal::new(Reason::MultipleCredentials, "credential", "one token", found)
    };
    let mut found: Option<Credential<'a>> = None;
    for (position, place) in places.iter().enumerate() {
        let mut take =
            |token: Cow<'a, [u8]>| match found.replace(Credential { place: position, token }) {
                Some(first) => {
                    Err(several(&format_args!("one in {} and one in {place}", places[first.place])))
                }
                None => Ok(()),
            };
        match place {
            TokenPlace::Header { name, prefix } => {
                let mut values = headers.get_all(name).into_iter();
                let first = values.next();
                if values.next().is_some() {
                    return Err(several(&format_args!("the header {name} twice")));
                }
                first
                    .and_then(|value| after_prefix(value, prefix.as_deref()))
                    .map(|token| take(token.into()))
                    .transpose()?;
            }
            TokenPlace::Cookie(name) => cookies(headers)
                .filter(|(key, value)| *key == name.as_bytes() && !value.is_empty())
                .try_for_each(|(_, value)| take(value.into()))?,
            TokenPlace::Query(name) => {
                let mut values = form_urlencoded::parse(query.unwrap_or_default().as_bytes())
                    .filter(|(key, value)| key == name && !value.is_empty());
                values.try_for_each(|(_, value)| take(value.into_owned().into_bytes().into()))?;
            }
        }
    }
    Ok(found)
}

fn after_prefix<'a>(value: &'a HeaderValue, prefix: Option<&str>) -> Option<&'a [u8]> {
    let value = value.as_bytes().trim_ascii();
    let Some(prefix) = prefix else { return (!value.is_empty()).then_some(value) };
    let (head, rest) = value.split_at_checked(prefix.len())?;
    let ends_there = rest.first().is_none_or(u8::is_ascii_whitespace)
        || !prefix.ends_with(|last: char| last.is_ascii_alphanumeric());
    (head.eq_ignore_ascii_case(prefix.as_bytes()) && ends_there).then(|| rest.trim_ascii_start())
}

/// Names and values as bytes: an app's own cookie need not be UTF-8, and must not hide ours.
pub fn cookies(headers: &HeaderMap) -> impl Iterator<Item = (&[u8], &[u8])> {
    cookie_pairs(headers).map(split_cookie)
}

fn cookie_pairs(headers: &HeaderMap) -> impl Iterator<Item = &[u8]> {
    headers
        .get_all(COOKIE)
        .into_iter()
        .flat_map(|line| line.as_bytes().split(|&byte| byte == b';'))
        .map(<[u8]>::trim_ascii)
        .filter(|pair| !pair.is_empty())
}

fn split_cookie(pair: &[u8]) -> (&[u8], &[u8]) {
    let (name, value) = pair
        .iter()
        .position(|&byte| byte == b'=')
        .map_or((&[][..], pair), |at| (&pair[..at], &pair[at + 1..]));
    let value = value.trim_ascii();
    (
        name.trim_ascii(),
        value.strip_prefix(b"\"").and_then(|value| value.strip_suffix(b"\"")).unwrap_or(value),
    )
}

pub fn remove_cookies(headers: &mut HeaderMap, unwanted: impl Fn(&[u8]) -> bool) {
    if cookies(headers).any(|(name, _)| unwanted(name)) {
        let kept = cookie_pairs(headers)
            .filter(|pair| !unwanted(split_cookie(pair).0))
            .collect::<Vec<_>>()
            .join(&b"; "[..]);
        match HeaderValue::from_bytes(&kept).ok().filter(|kept| !kept.is_empty()) {
            Some(kept) => headers.insert(COOKIE, kept),
            None => headers.remove(COOKIE),
        };
    }
}

/// Removes every token. Gives the query that is left, if it held one.
pub fn remove(
    places: &[TokenPlace],
    headers: &mut HeaderMap,
    query: Option<&str>,
) -> Option<String> {
    let mut shortened: Option<String> = None;
    for place in places {
        match place {
            // Another scheme, such as Basic, is the app's own business.
            TokenPlace::Header { name, prefix }
                if headers
                    .get_all(name)
                    .iter()
                    .any(|value| after_prefix(value, prefix.as_deref()).is_some()) =>
            {
                headers.remove(name);
            }
            TokenPlace::Header { .. } => {}
            TokenPlace::Cookie(name) => remove_cookies(headers, |key| key == name.as_bytes()),
            TokenPlace::Query(name) => {
                shortened =
                    without_parameter(shortened.as_deref().or(query).unwrap_or_default(), name)
                        .or(shortened)
            }
        }
    }
    shortened
}

/// The query less one parameter, with the rest untouched. `None` if it has no such parameter.
pub fn without_parameter(query: &str, name: &str) -> Option<String> {
    let is_it = |pair: &&str| form_urlencoded::parse(pair.as_bytes()).any(|(key, _)| key == name);
    query
        .split('&')
        .any(|pair| is_it(&pair))
        .then(|| query.split('&').filter(|pair| !is_it(pair)).collect::<Vec<_>>().join("&"))
}

pub fn with_query(path: &str, query: &str) -> String {
    if query.is_empty() { path.into() } else { format!("{path}?{query}") }
}
