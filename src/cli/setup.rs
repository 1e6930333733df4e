//! Where `serve`, `check` and `explain` get their configuration: a file, or flags for one provider.

use std::path::PathBuf;

use clap::parser::ValueSource;
use clap::{ArgMatches, Args};

use super::common::prepare;
use crate::app::Prepared;
use crate::config::{Input, takes_a_tenant};

const NEEDS_A_FILE: &str = "note: among flags, --issuer and --jwks-url do the work of `host`. \
    A setting that has no flag needs a file: see --config";

// A doc comment here would reach `--help`.
#[derive(Args)]
pub struct Setup {
    /// The configuration file. Without one, give --upstream, --issuer and --audience
    #[arg(long, short, env = "CLAIMGATE_CONFIG", value_name = "FILE")]
    config: Option<PathBuf>,
    /// The app to forward to
    #[arg(long, env = "CLAIMGATE_UPSTREAM", value_name = "URL")]
    upstream: Option<String>,
    /// The `iss` of accepted tokens, where their keys are discovered
    #[arg(long, env = "CLAIMGATE_ISSUER", value_name = "URL")]
    issuer: Option<String>,
    /// An accepted `aud`; repeat it, or separate several with commas
    #[arg(long, env = "CLAIMGATE_AUDIENCE", value_name = "NAME", value_delimiter = ',')]
    audience: Vec<String>,
    /// The settings of a known provider, such as keycloak, entra, okta, auth0 or cognito
    #[arg(long, env = "CLAIMGATE_PRESET", value_name = "NAME")]
    preset: Option<String>,
    /// The tenant, for a preset that needs one
    #[arg(long, env = "CLAIMGATE_TENANT", value_name = "ID")]
    tenant: Option<String>,
    /// The issuer's key set, in place of discovery
    #[arg(long, env = "CLAIMGATE_JWKS_URL", value_name = "URL")]
    jwks_url: Option<String>,
    /// Extra TLS roots for calls to the issuer
    #[arg(long, env = "CLAIMGATE_CA_FILE", value_name = "FILE")]
    ca_file: Option<String>,
    /// The prefix of principals [default: default]
    #[arg(long, env = "CLAIMGATE_PROVIDER", value_name = "NAME")]
    provider: Option<String>,
    /// Where callers connect [default: 0.0.0.0:4180]
    #[arg(long, env = "CLAIMGATE_LISTEN", value_name = "ADDRESS")]
    listen: Option<String>,
    /// Where /metrics, /healthz and /readyz are served [default: 127.0.0.1:4181]
    #[arg(long, env = "CLAIMGATE_ADMIN_LISTEN", value_name = "ADDRESS")]
    admin_listen: Option<String>,
}

impl Setup {
    /// A file may read `${env:CLAIMGATE_TENANT}` for its own ends, and Compose sets what is unset to "".
    pub fn without_stray_variables(mut self, given: &ArgMatches) -> Self {
        for (flag, value) in [("preset", &mut self.preset), ("tenant", &mut self.tenant)] {
            let is_a_variable = given.value_source(flag) == Some(ValueSource::EnvVariable);
            if is_a_variable && (self.config.is_some() || value.as_deref() == Some("")) {
                *value = None;
            }
        }
        self
    }

    /// For the commands that judge a file. The variables around them may be meant for a `serve`.
    pub fn without_variables_beside_a_file(mut self, given: &ArgMatches) -> Self {
        self = self.without_stray_variables(given);
        if self.config.is_none() {
            return self;
        }
        let is_a_variable = |flag| given.value_source(flag) == Some(ValueSource::EnvVariable);
        for (flag, value) in [
            ("upstream", &mut self.upstream),
            ("issuer", &mut self.issuer),
            ("jwks_url", &mut self.jwks_url),
            ("ca_file", &mut self.ca_file),
            ("provider", &mut self.provider),
            ("listen", &mut self.listen),
            ("admin_listen", &mut self.admin_listen),
        ] {
            if is_a_variable(flag) {
                *value = None;
            }
        }
        if is_a_variable("audience") {
            self.audience.clear();
        }
        self
    }

    /// For a command that forwards nothing.
    pub fn with_any_upstream(mut self) -> Self {
        if self.config.is_none() {
            self.upstream.get_or_insert_with(|| "http://localhost".into());
        }
        self
    }

    /// For a message.
    pub fn name(&self) -> String {
        self.config.as_ref().map_or("the configuration".into(), |file| file.display().to_string())
    }

    pub fn prepare(&self) -> Result<Prepared, String> {
        self.check_flags()?;
        let prepared = prepare(self.input());
        if self.preset.is_some() {
            return prepared.map_err(|faults| format!("{faults}\n{NEEDS_A_FILE}"));
        }
        prepared
    }

    fn check_flags(&self) -> Result<(), String> {
        if self.config.is_some() {
            let of_a_provider = [
                ("--issuer", self.issuer.is_some()),
                ("--audience", !self.audience.is_empty()),
                ("--preset", self.preset.is_some()),
                ("--tenant", self.tenant.is_some()),
                ("--jwks-url", self.jwks_url.is_some()),
                ("--ca-file", self.ca_file.is_some()),
                ("--provider", self.provider.is_some()),
            ];
            return match flagged(&of_a_provider) {
                None => Ok(()),
                Some(flags) => Err(format!(
                    "{flags} cannot be used with --config, as a flag or as a CLAIMGATE_ variable; \
                     write the provider's settings in the file"
                )),
            };
        }
        if self.tenant.is_some() && !self.preset.as_deref().is_some_and(takes_a_tenant) {
            return Err("--tenant goes with a --preset that needs one, such as entra".into());
        }
        let missing = [
            ("--upstream", self.upstream.is_none()),
            ("--issuer", self.issuer.is_none() && self.preset.is_none()),
            ("--audience", self.audience.is_empty()),
        ];
        flagged(&missing)
            .map_or(Ok(()), |flags| Err(format!("give --config FILE, or else {flags}")))
    }

    fn input(&self) -> Input {
        let name = self.provider.as_deref().unwrap_or("default");
        let provider = |setting| format!("providers.{name}.{setting}");
        let given = |flag: &Option<String>| Vec::from_iter(flag.clone());
        let overrides = [
            ("upstream".into(), given(&self.upstream)),
            ("listen".into(), given(&self.listen)),
            ("admin.listen".into(), given(&self.admin_listen)),
            (provider("issuer"), given(&self.issuer)),
            (provider("audiences"), self.audience.clone()),
            (provider("preset"), given(&self.preset)),
            (provider("tenant"), given(&self.tenant)),
            (provider("jwks_url"), given(&self.jwks_url)),
            (provider("ca_file"), given(&self.ca_file)),
        ];
        Input {
            file: self.config.clone(),
            overrides: overrides.into_iter().filter(|(_, values)| !values.is_empty()).collect(),
        }
    }
}

/// The names whose condition holds, if there are any.
fn flagged(flags: &[(&str, bool)]) -> Option<String> {
    let names: Vec<_> = flags.iter().filter(|(_, holds)| *holds).map(|(name, _)| *name).collect();
    (!names.is_empty()).then(|| names.join(", "))
}
