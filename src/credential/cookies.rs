//! Reads and removes cookies as bytes: an app's own cookie need not be UTF-8, and must not hide ours.

use http::header::COOKIE;
use http::{HeaderMap, HeaderValue};

/// Names and values.
pub fn all(headers: &HeaderMap) -> impl Iterator<Item = (&[u8], &[u8])> {
    pairs(headers).map(split)
}

/// The values that one name has, but for empty ones.
pub fn named<'h>(headers: &'h HeaderMap, name: &str) -> impl Iterator<Item = &'h [u8]> {
    let found =
        all(headers).filter(move |(key, value)| *key == name.as_bytes() && !value.is_empty());
    found.map(|(_, value)| value)
}

/// Removes the cookies whose name is `unwanted`, and leaves the rest as they were sent.
pub fn remove(headers: &mut HeaderMap, unwanted: impl Fn(&[u8]) -> bool) {
    remove_pairs(headers, |pair| unwanted(split(pair).0));
}

/// The same, by each cookie's whole `name=value`.
pub fn remove_pairs(headers: &mut HeaderMap, unwanted: impl Fn(&[u8]) -> bool) {
    if !pairs(headers).any(&unwanted) {
        return;
    }
    let kept: Vec<_> = pairs(headers).filter(|pair| !unwanted(pair)).collect();
    match HeaderValue::from_bytes(&kept.join(&b"; "[..])) {
        Ok(kept) if !kept.is_empty() => headers.insert(COOKIE, kept),
        _ => headers.remove(COOKIE),
    };
}

fn pairs(headers: &HeaderMap) -> impl Iterator<Item = &[u8]> {
    let lines = headers.get_all(COOKIE).into_iter();
    let pairs = lines.flat_map(|line| line.as_bytes().split(|&byte| byte == b';'));
    pairs.map(<[u8]>::trim_ascii).filter(|pair| !pair.is_empty())
}

fn split(pair: &[u8]) -> (&[u8], &[u8]) {
    let (name, value) = match pair.iter().position(|&byte| byte == b'=') {
        Some(at) => (&pair[..at], &pair[at + 1..]),
        None => (&[][..], pair),
    };
    let value = value.trim_ascii();
    let unquoted = value.strip_prefix(b"\"").and_then(|value| value.strip_suffix(b"\""));
    (name.trim_ascii(), unquoted.unwrap_or(value))
}
