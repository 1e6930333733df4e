//! What must hold for any input to our parsers. The seeded tests and the fuzz targets share these.

use std::sync::{Arc, LazyLock};
use std::time::Duration;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use claimgate::config::{Algorithm, KeyHash, WrittenRevocations};
use claimgate::jose::{self, Key, Token, dpop, introspected, jwks, key_file};
use claimgate::{encoding, parse_basic, path};
use serde_json::{Value, json};

pub const KEY_SET: &str = include_str!("keys.json");

/// One for each algorithm, signed by PyJWT. They are fixed so that a finding can be replayed.
pub static TOKENS: LazyLock<Vec<&str>> =
    LazyLock::new(|| include_str!("tokens.txt").lines().collect());

/// DPoP proofs for the request in [`proof`], one for each type of key, signed by PyJWT.
pub static PROOFS: LazyLock<Vec<&str>> =
    LazyLock::new(|| include_str!("proofs.txt").lines().collect());

static KEYS: LazyLock<Vec<Arc<Key>>> = LazyLock::new(|| {
    let secret = Key::secret("0123456789abcdef".repeat(4).as_bytes()).unwrap();
    jwks::parse(KEY_SET.as_bytes(), 10)
        .unwrap()
        .keys
        .into_iter()
        .chain([secret])
        .map(Arc::new)
        .collect()
});

/// Only the very tokens that were signed verify. Gives whether this one did.
pub fn token(bytes: &[u8]) -> bool {
    let text = String::from_utf8_lossy(bytes);
    Token::without_signature(&text);
    let Ok(token) = Token::parse(&text) else { return false };
    if let Ok(claims) = token.claims() {
        let _ = claims.check_times(1e9, Duration::from_secs(30), &mut Default::default());
        // The quick look that picks the provider must see the issuer that the claims have.
        assert_eq!(token.issuer().ok().as_deref(), claims.text("iss"), "{text}");
    }
    let verifies = token
        .algorithm()
        .parse()
        .is_ok_and(|algorithm| jose::verify(&token, algorithm, &KEYS, 1e9).is_ok());
    assert_eq!(verifies, TOKENS.contains(&&*text), "{text}");
    verifies
}

/// A key set or key file is refused or gives public keys, none of which accepts a made-up signature.
pub fn key_set(bytes: &[u8]) {
    let set = jwks::parse(bytes, 10).map(|set| set.keys).inspect(|keys| assert!(!keys.is_empty()));
    for key in set
        .into_iter()
        .chain(key_file::Bundle::parse(bytes).and_then(|bundle| bundle.into_keys(None)))
        .flatten()
    {
        for algorithm in key.algorithms() {
            assert!(Algorithm::PUBLIC_KEY.contains(&algorithm));
            let mut one = [0; 64];
            one[0] = 1;
            assert!(
                [&[][..], &[0; 64], &one, &[0; 256]]
                    .iter()
                    .all(|signature| !key.verifies(algorithm, b"message", signature))
            );
        }
    }
}

/// The shortcut for plain paths agrees with the full search, and the search leaves no reading out.
pub fn path(bytes: &[u8]) {
    let text = format!("/{}", String::from_utf8_lossy(bytes));
    path::host_name(&text[1..]);
    let Some(readings) = path::readings(&text) else { return };
    if path::is_plain(&text) {
        assert_eq!(readings, [text.as_str()]);
    }
    let decoded = percent_encoding::percent_decode_str(&text).decode_utf8_lossy();
    assert!(readings.iter().any(|reading| *reading == decoded), "{text}");
    assert!(readings.iter().all(|reading| reading.starts_with('/')), "{text}: {readings:?}");
    assert!(
        readings
            .iter()
            .any(|reading| !reading.contains("//")
                && !reading.split('/').any(|segment| segment == "..")),
        "{text}"
    );
}

/// A header value is printable ASCII that no parser would trim, and decodes to what went in.
pub fn header(bytes: &[u8]) {
    let items: Vec<_> = bytes.split(|&byte| byte == 0xff).map(String::from_utf8_lossy).collect();
    let decode =
        |text: &str| percent_encoding::percent_decode_str(text).decode_utf8().unwrap().into_owned();
    let [mut text, mut list, mut json] = [const { String::new() }; 3];
    encoding::write_text(&mut text, &items[0]);
    encoding::write_list(&mut list, items.iter());
    encoding::write_json(&mut json, &json!(items));
    for value in [&text, &json].into_iter().map(String::as_str).chain(list.split(',')) {
        assert!(
            value.bytes().all(|byte| (b' '..=b'~').contains(&byte)) && value.trim() == value,
            "{value:?}"
        );
    }
    assert_eq!(decode(&text), items[0]);
    assert_eq!(list.split(',').map(decode).collect::<Vec<_>>(), items);
    assert_eq!(serde_json::from_str::<Value>(&json).unwrap(), json!(items));
}

/// Only the very proofs that were signed hold, though the token is bound to whatever key they show.
pub fn proof(bytes: &[u8]) -> bool {
    let text = String::from_utf8_lossy(bytes);
    let header = text.split('.').next().and_then(jwks::lenient_base64).unwrap_or_default();
    let jwk = serde_json::from_slice::<Value>(&header).unwrap_or_default()["jwk"].clone();
    let members = ["crv", "e", "kty", "n", "x", "y"].into_iter();
    let public: serde_json::Map<_, _> =
        members.filter_map(|name| Some((name.into(), jwk.get(name)?.clone()))).collect();
    let expected = dpop::Expected {
        thumbprint: &jose::base64url(jose::sha256(Value::from(public).to_string())),
        token: b"token",
        method: "GET",
        url: "https://api.example.com/a%2Fb",
        now: 1e9,
        leeway: 60.0,
    };
    let holds = dpop::check(bytes, &expected).is_ok();
    assert_eq!(holds, PROOFS.contains(&&*text), "{text}");
    holds
}

/// A token is active only where a plain reading of the JSON says so too. Gives whether it is.
pub fn introspection(bytes: &[u8]) -> bool {
    let _ = introspected::read(bytes, |_| true);
    let Ok(Some(claims)) = introspected::read(bytes, |_| false) else { return false };
    let _ = claims.check_times(1e9, Duration::from_secs(30), &mut Default::default());
    let json = bytes.strip_prefix("\u{feff}".as_bytes()).unwrap_or(bytes);
    let plainly: Value = serde_json::from_slice(json).unwrap();
    assert_eq!(plainly["active"], true);
    assert_eq!(plainly["sub"].as_str(), claims.text("sub"));
    true
}

/// A file that loads has entries that could each stop someone. Gives whether it loads.
pub fn revocations(bytes: &[u8]) -> bool {
    let Ok(written) = WrittenRevocations::parse(bytes) else { return false };
    assert!(!bytes.trim_ascii().is_empty());
    for entry in written.tokens.iter().chain(&written.sessions) {
        let (provider, id) = entry.split_once(':').unwrap();
        assert!([provider, id].iter().all(|it| !it.is_empty() && it.trim() == *it), "{entry:?}");
    }
    for (name, time) in &written.principals {
        assert!(!name.is_empty() && time.is_finite(), "{name:?}: {time}");
    }
    written.faults.is_empty()
}

/// The name ends at the first colon, and UTF-8 arrives as it was sent.
pub fn basic(bytes: &[u8]) {
    let encoded = format!("Basic {}", BASE64_STANDARD.encode(bytes));
    for (name, password) in [bytes, encoded.as_bytes()].into_iter().filter_map(parse_basic) {
        assert!(!name.is_empty() && !name.contains(':') && !password.is_empty());
    }
    if let Ok(text) = str::from_utf8(bytes) {
        let sent = text.split_once(':').filter(|(name, rest)| !name.is_empty() && !rest.is_empty());
        let sent = sent.map(|(name, password)| (name.into(), password.into()));
        assert_eq!(parse_basic(encoded.as_bytes()), sent);
    }
}

/// A hash has one spelling, letter case aside.
pub fn key_hash(bytes: &[u8]) {
    let text = String::from_utf8_lossy(bytes);
    if let Ok(hash) = text.parse::<KeyHash>() {
        assert_eq!(hash.to_string(), text.to_ascii_lowercase());
    }
}
