//! What the commands share.

use std::io::Read;
use std::path::PathBuf;

use clap::Args;
use serde_json::Value;
use tokio::runtime::{Builder, Runtime};

use crate::app::Prepared;
use crate::config::{Input, Report, text};
use crate::message::printable_json;

// The flag of a command that needs a file. A doc comment here would reach `--help`.
#[derive(Args)]
pub struct ConfigFile {
    /// The configuration file
    #[arg(long, short, env = "CLAIMGATE_CONFIG", value_name = "FILE")]
    pub config: PathBuf,
}

/// `Ok(false)` is a clear "no", which has been explained already. `Err` is bad usage or config.
pub type Outcome = Result<bool, String>;

impl ConfigFile {
    pub fn input(&self) -> Input {
        Input { file: Some(self.config.clone()), overrides: Vec::new() }
    }
}

pub fn prepare(input: Input) -> Result<Prepared, String> {
    Prepared::load(input).map_err(|report| {
        print_warnings(&report);
        faults_of(&report)
    })
}

/// As the error of an [`Outcome`].
pub fn faults_of(report: &Report) -> String {
    report.faults.iter().map(ToString::to_string).collect::<Vec<_>>().join("\nerror: ")
}

pub fn runtime() -> Result<Runtime, String> {
    let built = Builder::new_current_thread().enable_all().build();
    built.map_err(|error| format!("cannot start: {error}"))
}

/// An argument, or for `-` what standard input holds.
pub fn argument_or_stdin(argument: &str) -> Result<String, String> {
    if argument != "-" {
        return Ok(argument.into());
    }
    let mut bytes = Vec::new();
    std::io::stdin()
        .take(16 << 20)
        .read_to_end(&mut bytes)
        .map_err(|error| format!("standard input cannot be read: {error}"))?;
    text::value(&bytes).map_err(|error| format!("standard input: {error}"))
}

pub fn print_json(value: &Value) {
    say!("{}", printable_json(&format!("{value:#}")));
}

pub fn print_warnings(report: &Report) {
    for warning in &report.warnings {
        eprintln!("warning: {warning}");
    }
    for advice in &report.advice {
        eprintln!("hint: {advice}");
    }
}
