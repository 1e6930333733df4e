//! The ways in which servers read one request path or host.

use std::borrow::Cow;
use std::fmt::Write;

use percent_encoding::percent_decode_str;

/// Bounds the work that one path can cause. A path past either counts as ambiguous.
const MAX_READINGS: usize = 200;
const MAX_BYTES: usize = 256 << 10;

/// Whether every step below leaves the path as it is.
pub fn is_plain(path: &str) -> bool {
    let bytes = path.as_bytes();
    bytes.iter().all(|byte| byte.is_ascii_graphic() && !b"%\\;?#".contains(byte))
        && !bytes.windows(2).any(|pair| matches!(pair, b"//" | b"/." | b"./"))
        && !path.ends_with('.')
}

/// The path as routes are written. Escapes that a URL cannot do without, such as those of `é`
/// or a space, are read the same by everyone, so they are decoded.
pub fn literal(path: &str) -> String {
    decode_where(path, |byte| !byte.is_ascii() || b" \"<>`{}|^[]".contains(&byte))
}

/// Every path that some mix and order of the usual normalisations makes of this one. The first
/// is the literal reading. Letter case and the trailing slash are left to the router.
pub fn readings(path: &str) -> Option<Vec<String>> {
    // Lenient decoders take overlong UTF-8 for `.` or `/`.
    let lower = path.to_ascii_lowercase();
    if ["%c0", "%c1", "%e0%8", "%f0%8"].iter().any(|overlong| lower.contains(overlong)) {
        return None;
    }
    let steps: [fn(&str) -> String; 13] = [
        decoded,
        // IIS reads %uXXXX, and a WHATWG URL parser drops tabs and line ends.
        |path| path.replace("%u00", "%").replace("%U00", "%"),
        |path| path.replace(['\t', '\r', '\n'], ""),
        |path| decode_where(path, |byte| !b"/\\%".contains(&byte)),
        |path| decode_where(path, |byte| byte.is_ascii_alphanumeric() || b"-._~".contains(&byte)),
        |path| path.replace('\\', "/"),
        |path| each_segment(path, |segment| before(segment, &[';'])),
        |path| before(path, &[';']).into(),
        |path| before(path, &['\0', '?', '#']).into(),
        // Windows drops a segment's final dots and blanks; some frameworks trim it.
        |path| {
            each_segment(path, |segment| match segment.trim() {
                dots @ ("." | "..") => dots,
                trimmed => trimmed.trim_end_matches('.'),
            })
        },
        merge_slashes,
        resolve_dots,
        // A URL parser takes `//name/rest` for a host and a path.
        |path| {
            path.strip_prefix("//")
                .map_or(path, |rest| rest.find('/').map_or("/", |at| &rest[at..]))
                .into()
        },
    ];
    let mut found = vec![literal(path)];
    let mut next = 0;
    while let Some(current) = found.get(next).cloned() {
        for reading in steps.iter().map(|step| step(&current)) {
            if !found.contains(&reading) {
                found.push(reading);
            }
        }
        if found.len() > MAX_READINGS || found.len() * path.len() > MAX_BYTES {
            return None;
        }
        next += 1;
    }
    Some(found)
}

/// The decoded path, if decoding is the only thing that servers might do to it.
pub fn sole_reading(path: &str) -> Option<String> {
    let decoded = decoded(path);
    let same_segments = decoded.matches('/').count() == path.matches('/').count();
    (same_segments && readings(&decoded)? == [decoded.as_str()]).then_some(decoded)
}

fn decoded(path: &str) -> String {
    percent_decode_str(path).decode_utf8_lossy().into()
}

fn decode_where(path: &str, wanted: fn(u8) -> bool) -> String {
    let mut pieces = path.split('%');
    let mut bytes = Vec::from(pieces.next().unwrap_or_default());
    for piece in pieces {
        let digits =
            piece.get(..2).filter(|digits| digits.bytes().all(|digit| digit.is_ascii_hexdigit()));
        match digits
            .and_then(|digits| u8::from_str_radix(digits, 16).ok())
            .filter(|&byte| wanted(byte))
        {
            Some(byte) => bytes.extend([byte].iter().chain(&piece.as_bytes()[2..])),
            None => bytes.extend(b"%".iter().chain(piece.as_bytes())),
        }
    }
    String::from_utf8_lossy(&bytes).into()
}

fn before<'a>(text: &'a str, marks: &[char]) -> &'a str {
    text.split(marks).next().unwrap_or(text)
}

fn each_segment(path: &str, change: fn(&str) -> &str) -> String {
    path.split('/').map(change).collect::<Vec<_>>().join("/")
}

fn merge_slashes(path: &str) -> String {
    let mut merged: Vec<char> = path.chars().collect();
    merged.dedup_by(|a, b| (*a, *b) == ('/', '/'));
    merged.into_iter().collect()
}

/// RFC 3986 §5.2.4.
fn resolve_dots(path: &str) -> String {
    let Some(rest) = path.strip_prefix('/') else { return path.into() };
    let mut kept = Vec::new();
    for segment in rest.split('/') {
        match segment {
            "." => {}
            ".." => drop(kept.pop()),
            _ => kept.push(segment),
        }
    }
    if path.ends_with("/.") || path.ends_with("/..") {
        kept.push("");
    }
    kept.iter().fold(String::new(), |mut path, segment| {
        let _ = write!(path, "/{segment}");
        path
    })
}

/// The form in which a server that ignores case compares. Going through upper case catches `ſ` and `ı`.
pub fn fold(path: &str) -> Cow<'_, str> {
    if path.bytes().any(|byte| byte.is_ascii_uppercase() || !byte.is_ascii()) {
        path.replace('İ', "i").to_uppercase().to_lowercase().into()
    } else {
        path.into()
    }
}

/// A `Host` without case, port or trailing dot, or `None` if it is not a host.
pub fn host_name(host: &str) -> Option<Cow<'_, str>> {
    let (name, port) = host.rsplit_once(':').filter(|_| !host.ends_with(']')).unwrap_or((host, ""));
    let valid = match name.strip_prefix('[').and_then(|name| name.strip_suffix(']')) {
        Some(address) => address.parse::<std::net::Ipv6Addr>().is_ok(),
        None => name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-._".contains(&byte)),
    };
    (valid && port.bytes().all(|byte| byte.is_ascii_digit()))
        .then(|| fold(name.trim_end_matches('.')))
}
