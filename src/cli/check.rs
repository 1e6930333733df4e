//! `claimgate check`.

use clap::{ArgMatches, Args};

use super::common::{Outcome, print_warnings, runtime};
use super::setup::Setup;
use crate::digest;
use crate::message::printable;
use crate::provider::{Provider, Providers};
use crate::reason::Reason;

/// The arguments of `claimgate check`.
#[derive(Args)]
pub struct Check {
    #[command(flatten)]
    setup: Setup,
    /// Also fetch each provider's keys, and try its introspection endpoint
    #[arg(long)]
    online: bool,
    /// Fail on warnings too
    #[arg(long)]
    strict: bool,
}

impl Check {
    pub fn run(self, given: &ArgMatches) -> Outcome {
        let setup = self.setup.without_variables_beside_a_file(given);
        let prepared = setup.prepare()?;
        print_warnings(&prepared.report);
        let warnings = prepared.report.warnings.len();
        if self.strict && warnings > 0 {
            return Err(format!(
                "{}: --strict allows no warnings, and found {warnings}",
                setup.name()
            ));
        }
        let system = &prepared.system;
        if self.online && !runtime()?.block_on(try_providers(&system.providers)) {
            return Ok(false);
        }
        say!(
            "{} is valid (providers: {}, routes: {})",
            setup.name(),
            system.providers.all().len(),
            system.settings().routes.len()
        );
        Ok(true)
    }
}

async fn try_providers(providers: &Providers) -> bool {
    for provider in providers.all() {
        provider.keyring.start();
    }
    let mut all_fine = true;
    for provider in providers.all() {
        provider.keyring.first_fetch().await;
        let name = &provider.config.name;
        let errors = provider.keyring.errors();
        for error in &errors {
            eprintln!("error: providers.{name}: {}", printable(error));
        }
        if errors.is_empty() && provider.config.accepts.is_none() {
            say!("providers.{name}: {} usable keys", provider.keyring.keys().len());
        }
        for why in provider.keyring.skipped() {
            say!("  skipped: {}", printable(&why));
        }
        all_fine &= errors.is_empty();
        all_fine &= try_introspection(provider).await;
    }
    all_fine
}

/// Asks about a made-up token, which must be called inactive.
async fn try_introspection(provider: &Provider) -> bool {
    let Some(introspector) = &provider.introspector else { return true };
    let name = &provider.config.name;
    let error = match introspector.ask(&digest::random_text()).await {
        Err(refusal) if refusal.reason == Reason::InactiveToken => {
            say!("providers.{name}: introspection answers");
            return true;
        }
        Err(refusal) => printable(&refusal.found),
        Ok(_) => "it calls a made-up token active".into(),
    };
    eprintln!("error: providers.{name}.introspection: {error}");
    false
}
