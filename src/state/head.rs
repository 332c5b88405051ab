//! The first record of a state file. Its JSON is part of the format, and so are the names of these
//! fields.

use std::collections::BTreeMap;
use std::sync::Arc;

use anyhow::{Context, Result, bail, ensure};
use serde::{Deserialize, Serialize};

use crate::alert::{Event, Recipients, SavedAlert, SavedAlerts, WebhookFormat};
use crate::gate::GateMemory;
use crate::rates::SavedSlice;
use crate::state::FormatSettings;
use crate::stats::loss::Losses;
use crate::support::time::Slice;

/// All of the saved state but the engine's sections.
#[derive(Serialize, Deserialize)]
pub struct Head {
    #[serde(rename = "terms")]
    settings: FormatSettings,
    /// The hash key. It is text, since many JSON readers lose bits of a 64-bit number.
    seed: String,
    #[serde(flatten)]
    pub progress: WorkerProgress,
    /// The start event of each open alert.
    alerts: Vec<Event>,
    /// The program and the webhook of each open alert, by the alert's name. They are saved so that
    /// an alert which is no longer configured can still deliver its end.
    #[serde(rename = "targets")]
    recipients: BTreeMap<Arc<str>, (Vec<String>, Option<String>)>,
    #[serde(default)]
    webhook_formats: BTreeMap<Arc<str>, WebhookFormat>,
    /// In a head that is to be written, the hosts' usual counts. Like the fields below, they are not in
    /// the JSON, but follow the head as records of their own.
    #[serde(skip)]
    pub(super) usual: Vec<Vec<u8>>,
    /// In a head that is to be written, the templates of flow export.
    #[serde(skip)]
    pub(super) templates: Vec<Vec<u8>>,
    /// In a head that is to be written, the gates' memory. The writer copies the known peers out of it, so
    /// that the worker need not.
    #[serde(skip)]
    pub gate_memory: Option<Arc<GateMemory>>,
    /// In a head that is to be written, the slices of the rates.
    #[serde(skip)]
    pub rates: Vec<SavedSlice>,
}

/// How far the worker had come when the state was saved.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct WorkerProgress {
    /// The slice that was open when the save began. The state has all of those before it.
    pub slice: Slice,
    pub losses: Losses,
    /// The highest threshold for which pairs were sampled during the window.
    pub sampled_for: u64,
    /// Whether slices kept the wall clock.
    pub was_live: bool,
}

impl Head {
    pub fn new(
        settings: FormatSettings,
        key: u64,
        progress: WorkerProgress,
        saved: SavedAlerts,
        templates: Vec<Vec<u8>>,
    ) -> Self {
        let mut recipients = BTreeMap::new();
        let mut webhook_formats = BTreeMap::new();
        for SavedAlert { start, recipients: own, .. } in &saved.open {
            if let Some(Recipients { exec, webhook, webhook_format }) = own.as_deref() {
                recipients.insert(start.alert.clone(), (exec.clone(), webhook.clone()));
                webhook_formats.insert(start.alert.clone(), *webhook_format);
            }
        }
        let alerts = saved.open.into_iter().map(|alert| alert.start).collect();
        Self {
            settings,
            seed: key.to_string(),
            progress,
            alerts,
            recipients,
            webhook_formats,
            usual: saved.usual,
            templates,
            gate_memory: None,
            rates: Vec::new(),
        }
    }

    /// Returns the saved hash key. Fails if `settings` or `configured_key` differ from those of the
    /// save, since the cells would then mean something else.
    pub(super) fn key_under(
        &self,
        settings: &FormatSettings,
        configured_key: Option<u64>,
    ) -> Result<u64> {
        let key = self.seed.parse().context("it is damaged")?;
        if let Some(difference) = settings.difference(&self.settings) {
            bail!("it is from other settings: {difference}");
        }
        let agrees = configured_key.is_none_or(|configured| configured == key);
        ensure!(agrees, "it is from other settings: sketch.seed differs");
        Ok(key)
    }

    /// Returns the open alerts with their recipients. Their latest evidence is only in the journal.
    pub(super) fn alerts(&self) -> impl ExactSizeIterator<Item = SavedAlert> {
        self.alerts.iter().map(|start| {
            let webhook_format =
                self.webhook_formats.get(&start.alert).copied().unwrap_or(WebhookFormat::Json);
            let saved = self.recipients.get(&start.alert).cloned();
            let recipients =
                saved.map(|(exec, webhook)| Arc::new(Recipients { exec, webhook, webhook_format }));
            SavedAlert { evidence: None, recipients, ..SavedAlert::of(start) }
        })
    }
}
