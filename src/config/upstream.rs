//! Where requests are forwarded, and how.

use std::path::PathBuf;

use schemars::JsonSchema;
use serde::Deserialize;
use url::{Host, Position};

use super::report::Report;
use super::values::{HttpUrl, Span, TextOr};

section! {
    UpstreamSettings {
        /// http://HOST:PORT, https://HOST:PORT or unix:/PATH.
        url: String,
        protocol: Protocol = Protocol::Auto,
        /// Extra TLS roots.
        ca_file: Option<PathBuf>,
        /// A client certificate to present, with `key_file`.
        cert_file: Option<PathBuf>,
        key_file: Option<PathBuf>,
        /// How long the upstream may take to start its answer.
        timeout: Span = Span::secs(60),
        connect_timeout: Span = Span::secs(5),
        /// How long an unused connection is kept. Keep it below the upstream's own limit.
        idle_timeout: Span = Span::secs(4),
        /// Send the caller's Host, not the upstream's.
        preserve_host: bool = true,
        /// Write HTTP/1 header names as Content-Type, not content-type.
        title_case_headers: bool,
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Protocol {
    /// By ALPN over TLS. In the clear, HTTP/2 for gRPC and HTTP/1.1 for the rest.
    Auto,
    #[serde(rename = "http1.0")]
    Http10,
    Http1,
    Http2,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Upstream {
    pub endpoint: Endpoint,
    /// The upstream's own name, for `Host`.
    pub authority: String,
    pub settings: UpstreamSettings,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Endpoint {
    Tcp { host: String, port: u16, tls: bool },
    Unix(PathBuf),
}

impl Upstream {
    pub fn resolve(
        written: &TextOr<UpstreamSettings>,
        place: &str,
        report: &mut Report,
    ) -> Option<Self> {
        let settings = match written {
            TextOr::Text(url) => {
                UpstreamSettings { url: url.clone(), ..UpstreamSettings::default() }
            }
            TextOr::Map(settings) => settings.clone(),
        };
        let (endpoint, authority) = if let Some(path) = settings.url.strip_prefix("unix:") {
            (
                Endpoint::Unix(report.resolve(path.strip_prefix("//").unwrap_or(path).as_ref())),
                "localhost".into(),
            )
        } else {
            let url: HttpUrl = report.check(place, settings.url.parse())?;
            if url.path() != "/" || url.query().is_some() {
                report.fault(
                    place,
                    "paths are forwarded unchanged; end the URL after the host and port",
                );
            }
            let host = match url.host()? {
                Host::Ipv6(address) => address.to_string(),
                other => other.to_string(),
            };
            let endpoint = Endpoint::Tcp {
                host,
                port: url.port_or_known_default()?,
                tls: url.scheme() == "https",
            };
            (endpoint, url[Position::BeforeHost..Position::AfterPort].into())
        };
        if settings.cert_file.is_some() != settings.key_file.is_some() {
            report.fault(place, "set `cert_file` and `key_file` together");
        }
        if (settings.ca_file.is_some() || settings.cert_file.is_some())
            && !matches!(endpoint, Endpoint::Tcp { tls: true, .. })
        {
            report.fault(place, "`ca_file` and `cert_file` need an https:// URL");
        }
        super::check::nonzero(
            &[("timeout", settings.timeout), ("connect_timeout", settings.connect_timeout)],
            place,
            report,
        );
        Some(Self { endpoint, authority, settings })
    }
}
