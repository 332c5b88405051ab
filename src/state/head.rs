//! The first record of a state file: all of the state but the engine's sections. Its JSON is part of
//! the format, and so are the names of these fields.

use std::collections::BTreeMap;
use std::sync::Arc;

use anyhow::{Context, Result, bail, ensure};
use serde::{Deserialize, Serialize};

use crate::alert::{Event, Recipients, SavedAlert, SavedAlerts, WebhookFormat};
use crate::state::FormatSettings;
use crate::stats::loss::Losses;
use crate::support::time::Slice;

#[derive(Serialize, Deserialize)]
pub struct Head {
    #[serde(rename = "terms")]
    settings: FormatSettings,
    /// As text, since many JSON readers lose bits of so large a number.
    seed: String,
    #[serde(flatten)]
    pub progress: WorkerProgress,
    /// The open alerts, as their starts.
    alerts: Vec<Event>,
    /// The program and the webhook of each, so that an alert which is no longer configured can end.
    #[serde(rename = "targets")]
    recipients: BTreeMap<Arc<str>, (Vec<String>, Option<String>)>,
    #[serde(default)]
    webhook_formats: BTreeMap<Arc<str>, WebhookFormat>,
    /// These follow the head as records of their own.
    #[serde(skip)]
    pub(super) usual: Vec<Vec<u8>>,
    #[serde(skip)]
    pub(super) templates: Vec<Vec<u8>>,
}

/// How far the worker had come.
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
        }
    }

    /// The hash key, if the cells mean the same under these settings.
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

    pub(super) fn alerts(&self) -> impl ExactSizeIterator<Item = SavedAlert> {
        self.alerts.iter().map(|start| {
            let webhook_format =
                self.webhook_formats.get(&start.alert).copied().unwrap_or(WebhookFormat::Json);
            let saved = self.recipients.get(&start.alert).cloned();
            let recipients =
                saved.map(|(exec, webhook)| Arc::new(Recipients { exec, webhook, webhook_format }));
            SavedAlert { start: start.clone(), evidence: None, recipients }
        })
    }
}
