//! The command line. Exit status: 0 fine, 1 rejected or unhealthy, 2 bad usage or config.

/// Prints a line. Unlike `println!`, it does not panic when the reader has gone.
macro_rules! say {
    ($($text:tt)*) => {{
        let _ = std::io::Write::write_fmt(&mut std::io::stdout(), format_args!("{}\n", format_args!($($text)*)));
    }};
}

mod check;
mod demo;
mod explain;
mod healthcheck;
mod keygen;
mod serve;
mod sign;
mod users;

use std::io::Read;
use std::path::PathBuf;
use std::process::ExitCode;

use clap::{Args, CommandFactory, Parser, Subcommand};
use tokio::runtime::{Builder, Runtime};

use crate::app::Prepared;
use crate::config::{self, Input, text};

/// An authentication sidecar: validates JWTs, injects identity headers, and forwards or rejects.
#[derive(Parser)]
#[command(name = "claimgate", version)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Run the proxy
    Serve(serve::Serve),
    /// Show the proxy at work, between two built-in issuers and an echo API
    Demo(demo::Demo),
    /// Report every fault in a configuration
    Check(check::Check),
    /// Show each step of the decision on a token
    Explain(explain::Explain),
    /// Print the configuration's JSON Schema
    Schema,
    /// Probe a running proxy, for images with no shell
    Healthcheck(healthcheck::Healthcheck),
    /// Make a key pair
    Keygen(keygen::Keygen),
    /// Sign a JWT
    Sign(sign::Sign),
    /// List users, and decide on those who enrolled or applied
    Users(users::Users),
    /// Print a shell's completion script
    Completions { shell: clap_complete::Shell },
}

#[derive(Args)]
struct ConfigFile {
    /// The configuration file
    #[arg(long, short, env = "CLAIMGATE_CONFIG", value_name = "FILE")]
    config: PathBuf,
}

/// `Ok(false)` is a clear "no", which has been explained already. `Err` is bad usage or config.
type Outcome = Result<bool, String>;

pub fn run() -> ExitCode {
    let outcome = match Cli::parse().command {
        Command::Serve(command) => command.run(),
        Command::Demo(command) => command.run(),
        Command::Check(command) => command.run(),
        Command::Explain(command) => command.run(),
        Command::Healthcheck(command) => command.run(),
        Command::Keygen(command) => command.run(),
        Command::Sign(command) => command.run(),
        Command::Users(command) => command.run(),
        Command::Schema => {
            say!("{:#}", config::schema());
            Ok(true)
        }
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Cli::command(), "claimgate", &mut script);
            say!("{}", String::from_utf8_lossy(&script));
            Ok(true)
        }
    };
    match outcome {
        Ok(fine) => ExitCode::from(u8::from(!fine)),
        Err(message) => {
            eprintln!("error: {message}");
            ExitCode::from(2)
        }
    }
}

impl ConfigFile {
    fn input(&self) -> Input {
        Input { file: Some(self.config.clone()), overrides: Vec::new() }
    }
}

fn prepare(input: Input) -> Result<Prepared, String> {
    Prepared::load(input).map_err(|report| {
        report.warnings.iter().for_each(|warning| eprintln!("warning: {warning}"));
        report.faults.iter().map(ToString::to_string).collect::<Vec<_>>().join("\nerror: ")
    })
}

fn runtime(workers: usize) -> Result<Runtime, String> {
    let mut builder =
        if workers == 1 { Builder::new_current_thread() } else { Builder::new_multi_thread() };
    builder
        .worker_threads(workers)
        .thread_name("worker")
        .enable_all()
        .build()
        .map_err(|error| format!("cannot start: {error}"))
}

/// An argument, or for `-` what standard input holds.
fn argument_or_stdin(argument: &str) -> Result<String, String> {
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

/// Text from a token, made safe for a terminal.
fn printable(text: &str) -> String {
    text.chars()
        .map(|c| if c.is_control() { c.escape_default().to_string() } else { c.into() })
        .collect()
}
