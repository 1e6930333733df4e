//! Identity header values, encoded so that two identities never look alike.

use std::fmt::Write;

use http::{HeaderName, HeaderValue};
use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};
use serde_json::{Value, json};

use super::Principal;
use crate::config::{Field, Format, IdentityHeader, Source};
use crate::jose::texts;

const IN_TEXT: &AsciiSet = &CONTROLS.add(b'%');
const IN_LIST: &AsciiSet = &IN_TEXT.add(b',');

enum Content<'a> {
    Text(&'a str),
    List(&'a [String]),
    Claim(&'a Value),
}

pub fn render(
    headers: &[IdentityHeader],
    principal: &Principal,
    token: Option<&str>,
) -> Vec<(HeaderName, HeaderValue)> {
    let rendered = headers.iter().filter_map(|header| {
        let content = match header.source.as_ref()? {
            Source::Claim(claim) => Content::Claim(principal.claims.find(claim)?),
            Source::Field(Field::User) => Content::Text(principal.user_or_name()),
            Source::Field(Field::Principal) => Content::Text(&principal.name),
            Source::Field(Field::Provider) => Content::Text(&principal.provider.config.name),
            Source::Field(Field::Subject) => Content::Text(principal.subject()),
            Source::Field(Field::Name) => Content::Text(principal.display_name.as_ref()?),
            Source::Field(Field::Email) => Content::Text(principal.email.as_ref()?),
            Source::Field(Field::Groups) => Content::List(&principal.groups),
            Source::Field(Field::Scopes) => Content::List(&principal.scopes),
            Source::Field(Field::Token) => Content::Text(token?),
        };
        let mut value = header.prefix.clone();
        write(&mut value, &content, header.format);
        (value.len() > header.prefix.len())
            .then_some((header.name.clone(), HeaderValue::try_from(value).ok()?))
    });
    rendered.collect()
}

fn write(out: &mut String, content: &Content<'_>, format: Format) {
    let is_flat = |items: &[Value]| !items.iter().any(|item| item.is_array() || item.is_object());
    match (content, format) {
        (Content::Text(text), Format::Json) => write_json(out, &json!(text)),
        (Content::List(items), Format::Json) => write_json(out, &json!(items)),
        (Content::Claim(value), Format::Json) => write_json(out, value),
        (Content::Text(text), Format::Text) => write_text(out, text, IN_TEXT),
        (Content::List(items), Format::Text) => write_list(out, items.iter()),
        (Content::Claim(value @ Value::Array(items)), Format::Text) if is_flat(items) => {
            write_list(out, texts(value))
        }
        (Content::Claim(Value::String(text)), Format::Text) => write_text(out, text, IN_TEXT),
        (Content::Claim(value), Format::Text) => write_text(out, &value.to_string(), IN_TEXT),
    }
}

fn write_list(out: &mut String, items: impl Iterator<Item = impl AsRef<str>>) {
    for (position, item) in items.enumerate() {
        if position > 0 {
            out.push(',');
        }
        write_text(out, item.as_ref(), IN_LIST);
    }
}

fn write_text(out: &mut String, text: &str, escaped: &'static AsciiSet) {
    // HTTP parsers trim spaces at either end.
    let rest = text.trim_start_matches(' ');
    let core = rest.trim_end_matches(' ');
    out.reserve(text.len());
    out.extend(std::iter::repeat_n("%20", text.len() - rest.len()));
    out.extend(utf8_percent_encode(core, escaped));
    out.extend(std::iter::repeat_n("%20", rest.len() - core.len()));
}

/// JSON in printable ASCII, which a parser reads with no further decoding.
fn write_json(out: &mut String, value: &Value) {
    for unit in value.to_string().encode_utf16() {
        match u8::try_from(unit) {
            Ok(byte @ b' '..=b'~') => out.push(byte.into()),
            _ => drop(write!(out, "\\u{unit:04x}")),
        }
    }
}
