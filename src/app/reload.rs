//! Swaps in a new configuration when asked to, or when one of its files changes.

use std::collections::HashMap;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::Notify;
use tokio::task::spawn_blocking;

use super::{Prepared, Running};
use crate::admin::Readiness;
use crate::config::{Input, Settings, Stamp};
use crate::proxy::Proxy;
use crate::reason::list;
use crate::telemetry::Metrics;

/// Polling sees every kind of volume and link swap, which change notifications do not.
const POLL: Duration = Duration::from_millis(500);

pub struct Reloader {
    input: Input,
    /// As they were when last read.
    files: Vec<(PathBuf, Stamp)>,
    running: Running,
    at_start: Settings,
    metrics: Arc<Metrics>,
    readiness: Arc<Readiness>,
}

impl Reloader {
    pub fn new(
        input: Input,
        files: Vec<(PathBuf, Stamp)>,
        running: Running,
        metrics: Arc<Metrics>,
        readiness: Arc<Readiness>,
    ) -> Self {
        metrics.config_is_current.set(1);
        let at_start = running.proxy.load().settings.clone();
        Self { input, files, running, at_start, metrics, readiness }
    }

    pub async fn run(mut self, asked: Arc<Notify>) {
        loop {
            tokio::select! {
                () = asked.notified() => {}
                () = self.changed(), if !self.files.is_empty() => {}
            }
            self.reload().await;
        }
    }

    /// Waits for a change that then stays put: half a config may be valid, and more lenient.
    async fn changed(&self) {
        let mut last = Vec::new();
        loop {
            tokio::time::sleep(POLL).await;
            let files = self.files.clone();
            let look = move || {
                files
                    .into_iter()
                    .map(|(path, _)| (Stamp::of(&path), path))
                    .map(|(stamp, path)| (path, stamp))
                    .collect()
            };
            let now: Vec<_> = spawn_blocking(look).await.unwrap_or_default();
            if now != self.files && now == last {
                return;
            }
            last = now;
        }
    }

    async fn reload(&mut self) {
        let (input, metrics, old) =
            (self.input.clone(), self.metrics.clone(), self.running.proxy.load_full());
        // Settles readiness on the old providers, before new ones that are untried replace them.
        self.readiness.check(&old.gate);
        let previous = self.running.clone();
        let built = spawn_blocking(move || Prepared::build(input, metrics, Some(&previous))).await;
        let outcome = match built {
            Ok(Ok(mut prepared)) => {
                self.files = std::mem::take(&mut prepared.report.files);
                self.install(prepared, &old).await
            }
            Ok(Err(report)) => {
                self.files = report.files;
                Err(report.faults.iter().map(ToString::to_string).collect::<Vec<_>>().join("; "))
            }
            Err(error) => Err(error.to_string()),
        };
        self.metrics
            .reloads
            .with_label_values(&[if outcome.is_ok() { "success" } else { "failure" }])
            .inc();
        self.metrics.config_is_current.set(outcome.is_ok().into());
        match outcome {
            Ok(()) => tracing::info!("configuration reloaded"),
            Err(faults) => {
                tracing::error!(faults, "reload failed; the previous configuration keeps serving")
            }
        }
        // Freeing a full cache or a large directory takes too long for a request thread.
        spawn_blocking(move || drop(old));
    }

    async fn install(&self, prepared: Prepared, old: &Proxy) -> Result<(), String> {
        let (before, after) = (&self.at_start, &prepared.proxy.settings);
        if old.tls.is_some() != prepared.proxy.tls.is_some() {
            return Err("turning `tls` on or off needs a restart".into());
        }
        let listeners = |settings: &Settings| {
            settings
                .outbound
                .iter()
                .map(|(name, entry)| (name.0.clone(), entry.listen))
                .collect::<HashMap<_, _>>()
        };
        let fixed = [
            ("outbound.*.listen", listeners(before) != listeners(after)),
            ("listen", before.listen != after.listen),
            ("admin.listen", before.admin != after.admin),
            ("store", before.store != after.store && old.gate.authenticator.store.is_some()),
            ("workers", before.workers != after.workers),
            ("limits.connections", before.limits.connections != after.limits.connections),
        ];
        let changed: Vec<_> =
            fixed.into_iter().filter_map(|(setting, changed)| changed.then_some(setting)).collect();
        if !changed.is_empty() {
            tracing::warn!(
                settings = list(changed),
                "these settings need a restart, and keep their old values until then"
            );
        }
        prepared.activate().await?;
        self.running.proxy.store(Arc::new(prepared.proxy));
        self.running.outbound.store(Arc::new(prepared.outbound));
        Ok(())
    }
}
