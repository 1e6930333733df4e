//! Where requests are forwarded, and how.

use std::path::PathBuf;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::config::values::{Size, Span};

section! {
    /// An app to forward to.
    UpstreamSettings {
        /// Required: http://HOST:PORT, https://HOST:PORT or unix:/PATH.
        /// A path after the port goes before every forwarded one.
        url: String,
        /// Which HTTP to speak to it.
        protocol: Protocol = Protocol::Auto,
        /// Extra TLS roots.
        ca_file: Option<PathBuf>,
        /// A client certificate to present, with `key_file`.
        cert_file: Option<PathBuf>,
        /// The client certificate's private key.
        key_file: Option<PathBuf>,
        /// How long the upstream may take to start its answer.
        timeout: Span = Span::secs(60),
        /// How long connecting may take, for all of a name's addresses together.
        connect_timeout: Span = Span::secs(5),
        /// How long an unused connection is kept. Keep it below the upstream's own limit.
        idle_timeout: Span = Span::secs(1),
        /// With false, each request has a connection of its own.
        keep_alive: bool = true,
        /// Collect a body of unknown length, up to this size, and send it with Content-Length.
        buffer_uploads: Option<Size>,
        /// Send the caller's Host, not the upstream's.
        preserve_host: bool = true,
        /// Write HTTP/1 header names as Content-Type, not content-type.
        title_case_headers: bool,
    }
}

/// Which HTTP to speak to it.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Protocol {
    /// By ALPN over TLS. In the clear, HTTP/2 for gRPC and HTTP/1.1 for the rest.
    Auto,
    #[serde(rename = "http1.0")]
    Http10,
    Http1,
    Http2,
}
