//! Settings, parsed into valid types. Every fault is collected in one [`Report`].

/// Declares maps of settings in which everything is optional. `= value` gives a default.
macro_rules! section {
    ($($(#[$meta:meta])* $name:ident { $($(#[$doc:meta])* $field:ident: $type:ty $(= $default:expr)?,)* })*) => {$(
        $(#[$meta])*
        #[derive(Clone, Debug, PartialEq, serde::Deserialize, schemars::JsonSchema)]
        #[serde(default, deny_unknown_fields)]
        pub struct $name { $($(#[$doc])* pub $field: $type,)* }

        impl Default for $name {
            fn default() -> Self {
                Self { $($field: section!(@default $($default)?),)* }
            }
        }
    )*};
    (@default) => { Default::default() };
    (@default $default:expr) => { $default };
}

mod de;
mod expand;
mod headers;
mod issuers;
mod preset;
mod provider;
mod report;
mod resolve;
mod route;
mod schema;
mod settings;
pub mod text;
mod upstream;
mod users;
mod values;
mod yaml;

use std::path::PathBuf;

use indexmap::IndexMap;

pub use self::de::suggest;
pub use self::headers::{Field, Format, IdentityHeader, Source, is_default_header, same_header};
pub use self::issuers::{Issuers, PERSONAL_ACCOUNTS, Tenants};
pub use self::provider::{CertificateName, UnknownUsers};
pub use self::report::{Report, Stamp};
pub use self::resolve::{Discovery, KeyRefresh, KeySource, ProviderConfig, TokenPlace};
pub use self::route::{Auth, RequireSettings, RouteSettings};
pub use self::schema::schema;
pub use self::settings::{AccessLog, Cache, Convention, Cors, Limits, Log, Settings, Tls};
pub use self::upstream::{Endpoint, Protocol, Upstream};
pub use self::users::User;
pub use self::values::{Address, Algorithm, ClaimRef, HttpUrl, Span, is_exposed, is_loopback};
use self::yaml::Node;

/// Where the configuration comes from.
#[derive(Clone, Debug, Default)]
pub struct Input {
    pub file: Option<PathBuf>,
    /// Settings from flags, as a dotted path and its values. They win over the file.
    pub overrides: Vec<(String, Vec<String>)>,
}

#[derive(Debug)]
pub struct Config {
    pub settings: Settings,
    /// The enabled providers, in the order written.
    pub providers: Vec<ProviderConfig>,
    pub headers: Vec<IdentityHeader>,
    pub users: IndexMap<String, User>,
}

impl Config {
    /// Reads as much as can be read, so that later stages add their faults to the same report.
    /// The result is fit to serve only if the report ends with none.
    pub fn load(input: &Input) -> (Option<Self>, Report) {
        let mut report = Report::new(input.file.as_deref());
        let config = Self::read(input, &mut report);
        (config, report)
    }

    /// The readable settings, with no checks.
    pub fn settings(input: &Input) -> Option<Settings> {
        Self::read_settings(input, &mut Report::new(input.file.as_deref()))
    }

    fn read_settings(input: &Input, report: &mut Report) -> Option<Settings> {
        let mut tree = match &input.file {
            Some(path) => {
                let text = report.read(path).and_then(|bytes| text::document(&bytes));
                report.check(
                    "",
                    text.and_then(|text| {
                        Node::parse(&text).map_err(|error| format!("is not YAML: {error}"))
                    }),
                )?
            }
            None => Node::Map(Vec::new()),
        };
        for (path, values) in &input.overrides {
            let value = match values.as_slice() {
                [one] => Node::text(one),
                several => Node::List(several.iter().map(|value| Node::text(value)).collect()),
            };
            tree.set(&path.split('.').collect::<Vec<_>>(), value);
        }
        expand::references(&mut tree, "", report);
        route::refuse_blank_rules(&tree, "", report);
        de::read(tree, report)
    }

    fn read(input: &Input, report: &mut Report) -> Option<Self> {
        let settings = Self::read_settings(input, report)?;
        check(&settings, report);

        let providers = settings.providers.iter();
        let providers: Vec<_> = providers
            .filter_map(|(name, written)| ProviderConfig::resolve(name, written, &settings, report))
            .collect();
        if providers.is_empty() && report.faults.is_empty() {
            report.fault(
                "providers",
                "needs at least one enabled provider, with `issuer` and `audiences`",
            );
        }
        let names: Vec<_> = settings.providers.keys().collect();
        let users = settings
            .users
            .file
            .as_ref()
            .and_then(|path| users::load(path, &names, report))
            .unwrap_or_default();
        Some(Self {
            headers: headers::resolve(&settings.headers, report),
            providers,
            users,
            settings,
        })
    }
}

fn check(settings: &Settings, report: &mut Report) {
    if settings.upstream.is_none()
        && settings.forward_auth.is_none()
        && settings.routes.iter().all(|route| route.upstream.is_none())
    {
        report.fault("upstream", "is required: the app's URL, such as http://127.0.0.1:3000");
    }
    if settings.forward_auth.is_some() && settings.trusted_proxies.is_empty() {
        report.fault(
            "trusted_proxies",
            "`forward_auth` answers only these addresses; list the proxy in front",
        );
    }
    if settings.listen == settings.admin.listen && settings.listen.port() != 0 {
        report.fault("admin.listen", "must differ from `listen`");
    }
    let limits = &settings.limits;
    for (place, value, range) in [
        ("workers", settings.workers.unwrap_or(1), 1..=1024),
        ("limits.header_size", *limits.header_size, 8192..=512 << 10),
        ("limits.connections", limits.connections, 1..=10_000_000),
        ("limits.provider_keys", limits.provider_keys, 1..=100_000),
    ] {
        if !range.contains(&value) {
            report.fault(
                place,
                format!("expected {} to {}, found {value}", range.start(), range.end()),
            );
        }
    }
    let spans = [
        ("header_timeout", limits.header_timeout),
        ("idle_timeout", limits.idle_timeout),
        ("body_timeout", limits.body_timeout),
        ("provider_timeout", limits.provider_timeout),
    ];
    nonzero(&spans, "limits", report);
}

fn nonzero(spans: &[(&str, Span)], place: &str, report: &mut Report) {
    for (name, _) in spans.iter().filter(|(_, span)| span.is_zero()) {
        report.fault(&format!("{place}.{name}"), "must be longer than 0s");
    }
}
